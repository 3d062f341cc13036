#include "limiter/key_table.hpp"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <tuple>

#include "base/crypto.hpp"
#include "rlbpf/kernel_layout.h"

namespace rlbpf {
namespace {

// Spare places keep a table that holds `most_keys` from evicting: 56 bytes a key in all.
constexpr double kPlacesPerKey = 1.75;

bool has_low_marks(const Meter& meter) {
  return meter.settles_later && meter.algorithm == Algorithm::token_bucket;
}

}  // namespace

KeyTable::KeyTable(std::size_t most_keys)
    : most_sets_(std::max<std::size_t>(
          2, static_cast<std::size_t>(static_cast<double>(most_keys) * kPlacesPerKey) / (kWays * kShards))) {
  static_assert(sizeof(Set) == 32 * kWays);
  fill_random(std::as_writable_bytes(std::span(secret_)));
}

KeyTable::~KeyTable() {
  for (Shard& shard : shards_) {
    for (Set& set : shard.sets) std::ranges::for_each(set.usages, forget);
  }
}

std::uint64_t KeyTable::hash(std::string_view text) const {
  return XXH3_64bits_withSecret(text.data(), text.size(), secret_.data(), secret_.size());
}

Fingerprint KeyTable::fingerprint(std::uint64_t limit, std::uint64_t key, const Meter& meter) {
  return rlbpf_mix(rlbpf_mix(limit + meter.identity) ^ key) | 1;
}

void KeyTable::Place::clear() const {
  *key = 0;
  forget(*usage);
}

KeyTable::Set& KeyTable::set_of(Shard& shard, Fingerprint key, int choice) {
  const auto bits = static_cast<std::uint32_t>(choice == 0 ? key >> 32 : key);
  return shard.sets[(std::uint64_t{bits} * shard.sets.size()) >> 32];
}

[[gnu::always_inline]] inline KeyTable::Place KeyTable::find(Shard& shard, Fingerprint key) {
  for (int choice = 0; choice < 2; ++choice) {
    Set& set = set_of(shard, key, choice);
// The usages lie in other cache lines; ask for them while the keys are still on their way.
#pragma GCC unroll 3
    for (std::size_t way = 0; way < kWays; way += 3) __builtin_prefetch(&set.usages[way]);
    // No branch for each way, as which one holds the key cannot be predicted.
    unsigned matches = 0;
#pragma GCC unroll 8
    for (std::size_t way = 0; way < kWays; ++way) matches |= unsigned{set.keys[way] == key} << way;
    if (const int way = std::countr_zero(matches); matches != 0) return {&set.keys[way], &set.usages[way]};
  }
  return {};
}

KeyTable::Place KeyTable::choose_place(Shard& shard, Fingerprint key, Nanos now) {
  // Among keys of equal worth the newest is evicted, so a flood pushes out its own keys, whatever they spend.
  const auto worth = [now](const Usage& usage) {
    if (usage.expires <= now) return std::tuple(-1, Nanos{0});
    return std::tuple(int{usage.worth}, usage.worth == 0 ? usage.expires : 0);
  };
  std::array<Place, 2> cheapest;
  std::array<std::size_t, 2> live{};
  for (int choice = 0; choice < 2; ++choice) {
    Set& set = set_of(shard, key, choice);
    const auto way = std::ranges::min_element(set.usages, {}, worth) - set.usages.begin();
    cheapest[choice] = {&set.keys[way], &set.usages[way], &set};
    live[choice] =
        std::ranges::count_if(set.usages, [now](const Usage& usage) { return usage.expires > now; });
    // Most keys should sit in their first set, where a lookup ends soonest.
    if (choice == 0 && live[0] < kWays - 3) return cheapest[0];
  }
  if (live[0] != live[1]) return cheapest[live[1] < live[0] ? 1 : 0];
  return cheapest[worth(*cheapest[1].usage) < worth(*cheapest[0].usage) ? 1 : 0];
}

void KeyTable::evict(Place place, Nanos now) {
  if (place.usage->expires > now) evictions_.fetch_add(1, std::memory_order_relaxed);
  place.clear();
}

KeyTable::Place KeyTable::insert(Shard& shard, Fingerprint key, Nanos now) {
  Place place = choose_place(shard, key, now);
  while (place.usage->expires > now && shard.sets.size() < most_sets_) {
    grow(shard, now);
    place = choose_place(shard, key, now);
  }
  evict(place, now);
  Set& set = *place.set;
  std::rotate(set.keys.data(), place.key, place.key + 1);
  std::rotate(set.usages.data(), place.usage, place.usage + 1);
  set.keys.front() = key;
  return {set.keys.data(), set.usages.data()};
}

void KeyTable::grow(Shard& shard, Nanos now) {
  // Sizes are the bound halved again and again, so that the last step doubles too.
  std::size_t larger = most_sets_;
  while (larger / 2 > shard.sets.size()) larger /= 2;
  const std::vector<Set> old = std::exchange(shard.sets, std::vector<Set>(larger));
  for (Set set : old) {
    for (std::size_t way = kWays; way-- > 0;) {
      if (set.usages[way].expires > now) {
        *insert(shard, set.keys[way], now).usage = set.usages[way];
      } else {
        forget(set.usages[way]);
      }
    }
  }
}

[[gnu::always_inline]] inline Usage& KeyTable::find_or_insert(Shard& shard, Fingerprint key, Nanos now) {
  const Place place = find(shard, key);
  return *(place.key != nullptr ? place : insert(shard, key, now)).usage;
}

void KeyTable::drop_unused_marks(Shard& shard) {
  std::erase_if(shard.low_marks, [&](const auto& each) { return find(shard, each.first).key == nullptr; });
}

void KeyTable::note_low_mark(Shard& shard, Fingerprint key, const Usage& usage, Nanos now) {
  // The marks of evicted keys must not pile up between sweeps.
  if (shard.low_marks.size() >= 2 * kWays * shard.sets.size() && !shard.low_marks.contains(key))
    drop_unused_marks(shard);
  const bool owes = usage.algorithm == Algorithm::token_bucket && usage.expires > now && usage.interval > 0;
  shard.low_marks[key].note(
      now, owes ? static_cast<double>(usage.expires - now) / static_cast<double>(usage.interval) : 0);
}

Outcome KeyTable::charge(Fingerprint key, const Meter& meter, Instant now, std::int64_t amount) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  Usage& usage = find_or_insert(shard, key, now.steady);
  if (has_low_marks(meter)) note_low_mark(shard, key, usage, now.steady);
  return rlbpf::charge(usage, meter, now, amount);
}

Outcome KeyTable::debit(Fingerprint key, const Meter& meter, Instant now, std::int64_t amount) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  Usage& usage = find_or_insert(shard, key, now.steady);
  if (has_low_marks(meter)) note_low_mark(shard, key, usage, now.steady);
  return rlbpf::debit(usage, meter, now, amount);
}

void KeyTable::assign(Fingerprint key, const Meter& meter, Instant now, const Outcome& state) {
  if (state.count <= 0) return erase(key);
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  rlbpf::assign(find_or_insert(shard, key, now.steady), meter, now, state);
}

Outcome KeyTable::peek(Fingerprint key, const Meter& meter, Instant now, std::int64_t amount) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  if (const Place place = find(shard, key); place.key != nullptr)
    return rlbpf::peek(*place.usage, meter, now, amount);
  Usage unused{};
  const Outcome outcome = rlbpf::peek(unused, meter, now, amount);
  forget(unused);
  return outcome;
}

void KeyTable::refund(Fingerprint key, const Meter& meter, std::int64_t receipt, std::int64_t amount) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  ++shard.operations;
  const Place place = find(shard, key);
  if (place.key == nullptr) return;
  Usage& usage = *place.usage;
  if (has_low_marks(meter) && usage.algorithm == meter.algorithm) {
    const auto whole = static_cast<double>(amount);
    const double due = shard.low_marks[key].refund(receipt, whole);
    if (due < whole) {
      usage.expires -= std::llround(due * static_cast<double>(usage.interval));
      return;
    }
  }
  rlbpf::refund(usage, meter, receipt, amount);
}

void KeyTable::erase(Fingerprint key) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  ++shard.operations;
  if (const Place place = find(shard, key); place.key != nullptr) place.clear();
}

void KeyTable::sweep(Nanos now) {
  Shard& shard = shards_[next_sweep_++ % kShards];
  const std::lock_guard lock(shard.mutex);
  for (Set& set : shard.sets) {
    for (std::size_t way = 0; way < kWays; ++way) {
      if (set.keys[way] != 0 && set.usages[way].expires <= now)
        Place{&set.keys[way], &set.usages[way]}.clear();
    }
  }
  drop_unused_marks(shard);
}

bool KeyTable::visit(std::size_t shard_index, Nanos after, const Visitor& visitor) const {
  constexpr std::size_t kSetsAtOnce = 64;
  const Shard& shard = shards_[shard_index];
  for (std::size_t next = 0, size = 1; next < size;) {
    const std::lock_guard lock(shard.mutex);
    if (std::exchange(size, shard.sets.size()) != shard.sets.size() && next > 0) return false;
    for (const std::size_t end = std::min(size, next + kSetsAtOnce); next < end; ++next) {
      const Set& set = shard.sets[next];
      for (std::size_t way = 0; way < kWays; ++way) {
        if (set.usages[way].expires > after) visitor(set.keys[way], set.usages[way]);
      }
    }
  }
  return true;
}

void KeyTable::edit(Fingerprint key, Instant now, const std::function<void(Usage&)>& change) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  change(find_or_insert(shard, key, shard.catch_up(now).steady));
}

std::uint64_t KeyTable::operations(std::size_t shard_index) const {
  const std::lock_guard lock(shards_[shard_index].mutex);
  return shards_[shard_index].operations;
}

std::size_t KeyTable::bytes() const {
  std::size_t total = sizeof *this;
  for (const Shard& shard : shards_) {
    const std::lock_guard lock(shard.mutex);
    total += shard.sets.capacity() * sizeof(Set);
  }
  return total;
}

}  // namespace rlbpf
