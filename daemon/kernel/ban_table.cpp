#include "kernel/ban_table.hpp"

#include <bpf/bpf.h>

#include <atomic>
#include <cstring>

#include "kernel/kernel_clock.hpp"
#include "kernel/libbpf_options.hpp"
#include "kernel/mapping.hpp"
#include "policy/bounds.hpp"
#include "rlbpf/kernel_layout.h"

namespace rlbpf {
namespace {

// The digit is the version of their layout.
constexpr const char* kTriePin = "/bans1";
constexpr const char* kWordsPin = "/ban_words1";
constexpr int kMappedBits = 96;
static_assert(bounds::kBanPortRanges == RLBPF_MOST_BAN_PORTS);

rlbpf_ban_key key_of(const Prefix& prefix) {
  rlbpf_ban_key key{.length = static_cast<__u32>(prefix.length + (prefix.is_v4() ? kMappedBits : 0))};
  std::memcpy(key.address, prefix.first.bytes().data(), sizeof key.address);
  return key;
}

void mark(std::uint64_t* filter, const Prefix& prefix) {
  filter[RLBPF_BAN_ANY_WORD] = 1;
  const auto top = [&](Address address) -> std::uint64_t {
    return prefix.is_v4() ? address.v4() : address.high >> 32;
  };
  for (std::uint64_t at = top(prefix.first); at <= top(prefix.last());
       at += prefix.is_v4() ? 1U << RLBPF_BAN_V4_SHIFT : 1) {
    const std::uint32_t bit = rlbpf_ban_filter_bit(at, !prefix.is_v4());
    filter[bit / 64] |= 1ULL << (bit % 64);
  }
}

void unpin_bans(const std::string& folder) {
  for (const char* name : {kTriePin, kWordsPin}) unlink((folder + name).c_str());
}

}  // namespace

Result<BanTable> BanTable::of(Descriptor trie, Descriptor words) {
  BanTable table;
  if (trie && words) table.words_ = map_array<std::uint64_t>(words.get(), RLBPF_BAN_WORDS);
  if (!table.words_) return fail("cannot create the kernel's table of bans: {}", describe_errno());
  table.trie_ = std::move(trie);
  table.words_map_ = std::move(words);
  return table;
}

Result<BanTable> BanTable::with_entrances(Result<BanTable> table, Result<EntranceTable> entrances) {
  RLBPF_CHECK(entrances);
  if (table) table->entrances_ = std::move(*entrances);
  return table;
}

Result<BanTable> BanTable::create() { return with_entrances(create_bans(), EntranceTable::create()); }

Result<BanTable> BanTable::open_pinned(const std::string& folder) {
  return with_entrances(open_bans(folder), EntranceTable::open_pinned(folder));
}

Result<BanTable> BanTable::create_bans() {
  LibbpfOptions<bpf_map_create_opts> options;
  options.map_flags = BPF_F_NO_PREALLOC;
  // One spare, as some kernels refuse to replace an entry of a full trie.
  Descriptor trie(bpf_map_create(BPF_MAP_TYPE_LPM_TRIE, "rlbpf_bans", sizeof(rlbpf_ban_key),
                                 sizeof(rlbpf_ban), RLBPF_MOST_BANS + 1, &options));
  options.map_flags = BPF_F_MMAPABLE;
  return of(std::move(trie), Descriptor(bpf_map_create(BPF_MAP_TYPE_ARRAY, "rlbpf_ban_words", sizeof(__u32),
                                                       sizeof(__u64), RLBPF_BAN_WORDS, &options)));
}

Result<BanTable> BanTable::open_bans(const std::string& folder) {
  if (auto pinned = of(Descriptor(bpf_obj_get((folder + kTriePin).c_str())),
                       Descriptor(bpf_obj_get((folder + kWordsPin).c_str()))))
    return pinned;
  unpin_bans(folder);
  auto table = create_bans();
  if (table && (bpf_obj_pin(table->trie_fd(), (folder + kTriePin).c_str()) != 0 ||
                bpf_obj_pin(table->words_fd(), (folder + kWordsPin).c_str()) != 0)) {
    return fail("cannot pin the kernel's table of bans in {}: {}", folder, describe_errno());
  }
  return table;
}

void BanTable::unpin(const std::string& folder) {
  unpin_bans(folder);
  EntranceTable::unpin(folder);
}

std::vector<BanTable::Entry> BanTable::load() {
  std::vector<Entry> entries;
  counters_.clear();
  free_counters_.clear();
  rlbpf_ban_key key{};
  for (int error = bpf_map_get_next_key(trie_fd(), nullptr, &key); error == 0;
       error = bpf_map_get_next_key(trie_fd(), &key, &key)) {
    rlbpf_ban ban{};
    if (bpf_map_lookup_elem(trie_fd(), &key, &ban) != 0) continue;
    const Address first = Address::from_bytes(key.address, sizeof key.address);
    Entry& entry =
        entries.emplace_back(Entry{{first, static_cast<int>(key.length) - (first.is_v4() ? kMappedBits : 0)},
                                   from_kernel_time(static_cast<Nanos>(ban.until))});
    for (const auto& range : std::span(ban.ports).first(ban.port_ranges))
      entry.ports.push_back({range[0], range[1]});
    entry.at_entrances = rlbpf_bans_entrances(&ban) != 0;
    counters_[entry.prefix] = ban.counter;
  }
  return entries;
}

void BanTable::set_free_counters() {
  std::vector<bool> used(RLBPF_MOST_BANS);
  for (const auto& [prefix, counter] : counters_) used[counter] = true;
  for (std::uint32_t counter = RLBPF_MOST_BANS; counter-- > 0;) {
    if (!used[counter]) free_counters_.push_back(counter);
  }
}

Result<> BanTable::put(const Entry& entry) {
  if (!counters_.contains(entry.prefix)) {
    if (counters_.size() == RLBPF_MOST_BANS) return fail("the kernel's table of bans is full");
    if (free_counters_.empty()) set_free_counters();
    counters_[entry.prefix] = free_counters_.back();
    words_[RLBPF_BAN_FILTER_WORDS + free_counters_.back()] = 0;
    free_counters_.pop_back();
  }
  const rlbpf_ban_key key = key_of(entry.prefix);
  rlbpf_ban ban{.until = static_cast<__u64>(to_kernel_time(entry.until)),
                .counter = counters_[entry.prefix],
                .length = static_cast<__u16>(key.length)};
  const std::size_t room = bounds::kBanPortRanges - (entry.at_entrances ? 1 : 0);
  if (entry.at_entrances) ban.ports[room][0] = 1;
  for (const PortRange range : std::span(entry.ports).first(std::min(entry.ports.size(), room))) {
    ban.ports[ban.port_ranges][0] = range.first;
    ban.ports[ban.port_ranges++][1] = range.last;
  }
  if (bpf_map_update_elem(trie_fd(), &key, &ban, BPF_ANY) != 0)
    return fail("the kernel refused the ban: {}", describe_errno());
  mark(words_.get(), entry.prefix);
  return {};
}

void BanTable::remove(const Prefix& prefix) {
  const auto removed = counters_.extract(prefix);
  if (!removed) return;
  const rlbpf_ban_key key = key_of(prefix);
  bpf_map_delete_elem(trie_fd(), &key);
  if (!free_counters_.empty()) free_counters_.push_back(removed.mapped());
  untidy_ = true;
}

void BanTable::tidy() {
  if (!std::exchange(untidy_, false)) return;
  std::vector<std::uint64_t> filter(RLBPF_BAN_FILTER_WORDS);
  for (const auto& [prefix, counter] : counters_) mark(filter.data(), prefix);
  for (std::size_t i = 0; i < filter.size(); ++i) {
    if (words_[i] != filter[i]) std::atomic_ref(words_[i]).store(filter[i], std::memory_order_relaxed);
  }
}

std::uint64_t BanTable::packets_dropped(const Prefix& prefix) const {
  const auto found = counters_.find(prefix);
  return found == counters_.end() ? 0
                                  : std::atomic_ref(words_[RLBPF_BAN_FILTER_WORDS + found->second])
                                        .load(std::memory_order_relaxed);
}

}  // namespace rlbpf
