#pragma once

#include <vector>

#include "limiter/key_table.hpp"
#include "limiter/time_log.hpp"

// Counts outside the key table, on their way to a file or to another daemon.
namespace rlbpf {

// What to add to one key's usage. It is negative where something was given back.
struct KeyCount {
  Fingerprint key = 0;
  Nanos expires = 0;        // a bucket owes the time from the batch's `at` until then
  std::int64_t value = 0;   // a bucket's interval, a fixed window's count, or a sliding window's entries
  std::uint32_t index = 0;  // a fixed window's id, or the place of a sliding window's first entry
  std::uint16_t worth = 0;
  Algorithm algorithm = Algorithm::token_bucket;
  std::uint8_t is_overdrawn = 0;
};

struct CountBatch {
  Instant at;
  std::vector<KeyCount> counts;
  std::vector<TimeLog::Entry> entries;  // of all sliding windows

  // Replaces the batch with one shard's keys that last beyond `now + margin`. Concurrency limits are left
  // out.
  void copy_from(const KeyTable& table, std::size_t shard, Instant now, Nanos margin = 0);
  void add_to(KeyTable& table, Instant now) const;
  // Moves every time to a steady clock that is ahead by `offset`.
  void shift(Nanos offset);
  void sort();
  // What turns `earlier` into this batch. Both must be sorted.
  CountBatch changes_since(const CountBatch& earlier) const;
  // Whether a batch from outside is safe to shift and to add.
  bool is_valid() const;
};

}  // namespace rlbpf
