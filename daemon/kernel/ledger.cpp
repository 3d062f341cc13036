#include "kernel/ledger.hpp"

#include <bpf/bpf.h>

#include <atomic>
#include <optional>

#include "base/crypto.hpp"
#include "base/log.hpp"
#include "kernel/libbpf_options.hpp"

namespace rlbpf {
namespace {

constexpr const char* kHeaderPin = "/layout";
constexpr const char* kLedgerPin = "/ledger";
constexpr std::uint32_t kOnlyKey = 0;

// Three entries for each source keep a full table from evicting much: 48 bytes a source.
std::uint32_t sets_for(std::size_t most_sources) {
  return std::max<std::size_t>(1, most_sources * 3 / RLBPF_WAYS);
}

bool has_shape(int map, std::size_t value_size, std::size_t entries) {
  bpf_map_info info{};
  std::uint32_t size = sizeof info;
  return bpf_obj_get_info_by_fd(map, &info, &size) == 0 && info.type == BPF_MAP_TYPE_ARRAY &&
         info.value_size == value_size && info.max_entries == entries;
}

}  // namespace

Result<Ledger> Ledger::with_bans(Result<Ledger> ledger, Result<BanTable> bans) {
  RLBPF_CHECK(bans);
  if (ledger) ledger->bans_ = std::move(*bans);
  return ledger;
}

Result<Ledger> Ledger::create(std::size_t most_sources) {
  return with_bans(create_buckets(most_sources), BanTable::create());
}

Result<Ledger> Ledger::open_pinned(const std::string& folder, std::size_t most_sources) {
  return with_bans(open_buckets(folder, most_sources), BanTable::open_pinned(folder));
}

Result<Ledger> Ledger::create_buckets(std::size_t most_sources) {
  rlbpf_ledger_header header{.version = RLBPF_LAYOUT_VERSION, .source_sets = sets_for(most_sources)};
  for (__u64& seed : header.seeds) seed = random_u64() | 1;
  LibbpfOptions<bpf_map_create_opts> options;
  options.map_flags = BPF_F_MMAPABLE;
  Descriptor map(bpf_map_create(BPF_MAP_TYPE_ARRAY, "rlbpf_ledger", sizeof kOnlyKey, sizeof(rlbpf_set),
                                header.source_sets + RLBPF_RESERVED_SETS, &options));
  if (!map)
    return fail("cannot create the kernel's table for {} sources: {}; try a lower --max-sources",
                most_sources, describe_errno());
  return Ledger(std::move(map), header);
}

Result<Ledger> Ledger::open_buckets(const std::string& folder, std::size_t most_sources) {
  const Descriptor header_map(bpf_obj_get((folder + kHeaderPin).c_str()));
  Descriptor map(bpf_obj_get((folder + kLedgerPin).c_str()));
  if (header_map && map) {
    rlbpf_ledger_header header{};
    const bool same_layout =
        has_shape(header_map.get(), sizeof header, 1) &&
        bpf_map_lookup_elem(header_map.get(), &kOnlyKey, &header) == 0 &&
        header.version == RLBPF_LAYOUT_VERSION &&
        has_shape(map.get(), sizeof(rlbpf_set), header.source_sets + RLBPF_RESERVED_SETS);
    if (same_layout && header.source_sets == sets_for(most_sources)) return Ledger(std::move(map), header);
    log::warning("the buckets pinned in {} have another {}; they are replaced and start full", folder,
                 same_layout ? "size (--max-sources)" : "layout version");
  }
  auto ledger = create_buckets(most_sources);
  RLBPF_CHECK(ledger);
  RLBPF_CHECK(ledger->pin(folder));
  return ledger;
}

// The header is removed first and pinned last, so it never describes another ledger.
Result<> Ledger::pin(const std::string& folder) const {
  RLBPF_CHECK(unpin(folder));
  const Descriptor header_map(
      bpf_map_create(BPF_MAP_TYPE_ARRAY, "rlbpf_layout", sizeof kOnlyKey, sizeof header_, 1, nullptr));
  if (!header_map || bpf_map_update_elem(header_map.get(), &kOnlyKey, &header_, BPF_ANY) != 0 ||
      bpf_obj_pin(map_.get(), (folder + kLedgerPin).c_str()) != 0 ||
      bpf_obj_pin(header_map.get(), (folder + kHeaderPin).c_str()) != 0) {
    return fail("cannot pin the kernel's table in {}: {}", folder, describe_errno());
  }
  return {};
}

void Ledger::raise_debt(std::uint64_t bucket, Nanos full_at) {
  if (!mapped_) mapped_ = map_array<rlbpf_set>(fd(), sets());
  if (!mapped_) return;
  const __u64 wanted = static_cast<__u64>(full_at) << RLBPF_TIME_SHIFT;
  for (rlbpf_entry& entry : mapped_[rlbpf_source_set(bucket, header_.source_sets)].ways) {
    if (((std::atomic_ref(entry.tag).load() ^ bucket) & RLBPF_TAG_IDENTITY) != 0) continue;
    const std::atomic_ref time(entry.full_at);
    for (__u64 seen = time; seen < wanted && !time.compare_exchange_weak(seen, wanted);) {
    }
  }
}

Result<> Ledger::unpin(const std::string& folder) {
  for (const char* name : {kHeaderPin, kLedgerPin}) {
    if (unlink((folder + name).c_str()) != 0 && errno != ENOENT)
      return fail("cannot remove {}{}: {}", folder, name, describe_errno());
  }
  return {};
}

}  // namespace rlbpf
