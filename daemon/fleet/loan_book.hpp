#pragma once

#include <absl/container/node_hash_map.h>

#include <algorithm>
#include <array>
#include <mutex>
#include <queue>

#include "fleet/account.hpp"

namespace rlbpf {

// The accounts of all keys in use, for all threads. It knows nothing of Redis and reads no clock.
// An account lasts about a second past its last request, which bounds the book's size.
class LoanBook : public SharedStore {
 public:
  // How often tick() is due.
  static constexpr Nanos kTick = 4 * kMillisecond;

  explicit LoanBook(Nanos timeout) : timeout_(timeout) {}

  std::optional<Outcome> known_refusal(const SharedKey& key, Nanos now) override;
  std::optional<Outcome> charge_in_hand(const SharedKey& key, Nanos now) override;
  void ask(SharedQuestion question, Nanos now, Callback callback) override;
  void refund(const SharedQuestion& question, std::int64_t receipt, Nanos now) override;

  // Exactly once for each call that was sent.
  void settle(const Borrowing& call, const std::optional<Grant>& grant, Nanos now);
  void forget_refusal(Fingerprint key);
  // False once the book is empty: then no tick is due before the next call is sent.
  bool tick(Nanos now);
  std::uint64_t timeouts() const { return timeouts_.load(std::memory_order_relaxed); }

 protected:
  // Called under a lock, as the callbacks are: neither may call back into the book.
  virtual void send(Borrowing call) = 0;

 private:
  struct Entry {
    Account account;
    Nanos scheduled = std::numeric_limits<Nanos>::max();
  };
  using Accounts = absl::node_hash_map<Fingerprint, Entry>;
  using Appointment = std::pair<Nanos, Fingerprint>;
  struct alignas(64) Shard {
    std::mutex mutex;
    Accounts accounts;
    std::priority_queue<Appointment, std::vector<Appointment>, std::greater<>> agenda;
    Nanos latest = 0;

    // A thread may have read its clock before another thread's call was sent and answered.
    Nanos catch_up(Nanos now) { return latest = std::max(latest, now); }
  };

  Shard& shard_of(Fingerprint key) { return shards_[(key >> 1) % shards_.size()]; }
  static Accounts::iterator open(Shard& shard, SharedQuestion question, Nanos now);
  void advance(Shard& shard, Accounts::iterator entry, Nanos now);

  const Nanos timeout_;
  std::atomic<std::uint64_t> timeouts_{0};
  std::array<Shard, 16> shards_;
};

}  // namespace rlbpf
