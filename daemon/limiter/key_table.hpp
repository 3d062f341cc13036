#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <functional>
#include <mutex>
#include <optional>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "limiter/algorithms.hpp"
#include "limiter/low_marks.hpp"

namespace rlbpf {

// Stands for one key of one meter. It comes from a secret hash, so nobody can aim keys at another's place.
using Fingerprint = std::uint64_t;

// The usage of every key, for all threads. It grows up to a bound, and from then on forgets the keys
// that have used least, so that made-up keys push out one another and not the keys that are limited.
class KeyTable {
 public:
  static constexpr std::size_t kShards = 64;
  using Secret = std::array<unsigned char, 192>;
  using Visitor = std::function<void(Fingerprint, const Usage&)>;

  explicit KeyTable(std::size_t most_keys);
  KeyTable(const KeyTable&) = delete;
  KeyTable& operator=(const KeyTable&) = delete;
  ~KeyTable();

  const Secret& secret() const { return secret_; }
  // Only before anything is hashed.
  void set_secret(const Secret& secret) { secret_ = secret; }
  std::uint64_t hash(std::string_view text) const;
  // `limit` is the hash of the limit's identity, and `key` that of the key.
  static Fingerprint fingerprint(std::uint64_t limit, std::uint64_t key, const Meter& meter);

  // As in algorithms.hpp. A bucket that settles later refunds nothing that it has regained meanwhile.
  Outcome charge(Fingerprint key, const Meter& meter, Instant now, std::int64_t amount = 1);
  Outcome peek(Fingerprint key, const Meter& meter, Instant now, std::int64_t amount = 1);
  Outcome debit(Fingerprint key, const Meter& meter, Instant now, std::int64_t amount);
  void refund(Fingerprint key, const Meter& meter, std::int64_t receipt, std::int64_t amount = 1);
  void assign(Fingerprint key, const Meter& meter, Instant now, const Outcome& state);
  void erase(Fingerprint key);
  // Frees the expired keys of one shard, another at each call. Call it from one thread.
  void sweep(Nanos now);

  // Shows the keys of one shard that expire after `after`, holding its lock for a few at a time.
  // False if the shard grew meanwhile, which moves its keys: start again.
  bool visit(std::size_t shard_index, Nanos after, const Visitor& visitor) const;
  // Calls `change` under the lock. A new key's usage is all zeros.
  void edit(Fingerprint key, Instant now, const std::function<void(Usage&)>& change);
  // While this number stays the same, so do the shard's counts.
  std::uint64_t operations(std::size_t shard_index) const;

  // Keys that were forgotten before they expired.
  std::uint64_t evictions() const { return evictions_.load(std::memory_order_relaxed); }
  std::size_t bytes() const;

 private:
  static constexpr std::size_t kWays = 8;

  struct alignas(64) Set {
    std::array<Fingerprint, kWays> keys{};  // newest first; 0 is a free place
    std::array<Usage, kWays> usages{};
  };
  struct alignas(64) Shard {
    mutable std::mutex mutex;
    std::vector<Set> sets{1};
    Instant latest{};
    std::uint64_t operations = 0;
    std::unordered_map<Fingerprint, LowMarks> low_marks;  // of buckets that settle later

    // A thread that was held up brings an old time, by which a bucket would forgive and a window start anew.
    Instant catch_up(Instant now) {
      ++operations;
      return latest = now.steady < latest.steady ? latest : now;
    }
  };
  struct Place {
    Fingerprint* key = nullptr;
    Usage* usage = nullptr;
    Set* set = nullptr;  // of a place that is chosen for a new key

    void clear() const;
  };

  Shard& shard_of(Fingerprint key) { return shards_[(key >> 1) % kShards]; }
  // A key lives in one of two sets.
  static Set& set_of(Shard& shard, Fingerprint key, int choice);
  static Place find(Shard& shard, Fingerprint key);
  // A free or expired place, or else the one whose key is worth least.
  static Place choose_place(Shard& shard, Fingerprint key, Nanos now);
  Place insert(Shard& shard, Fingerprint key, Nanos now);
  Usage& find_or_insert(Shard& shard, Fingerprint key, Nanos now);
  static void note_low_mark(Shard& shard, Fingerprint key, const Usage& usage, Nanos now);
  static void drop_unused_marks(Shard& shard);
  void grow(Shard& shard, Nanos now);
  void evict(Place place, Nanos now);

  Secret secret_{};
  std::size_t most_sets_;  // in a shard
  std::size_t next_sweep_ = 0;
  std::atomic<std::uint64_t> evictions_{0};
  std::array<Shard, kShards> shards_;
};

}  // namespace rlbpf
