#pragma once

#include <absl/container/node_hash_map.h>

#include <algorithm>
#include <array>
#include <mutex>
#include <queue>

#include "fleet/account.hpp"
#include "fleet/debt_book.hpp"
#include "fleet/shares.hpp"

namespace rlbpf {

// The accounts of all keys in use, for all threads. It knows nothing of Redis and reads no clock.
// An account lasts about a second past its last request, which bounds the book's size. What the store last
// said of a key lasts longer, in the key table, as does the use of its share.
class LoanBook : public SharedStore {
 public:
  // How often tick() is due.
  static constexpr Nanos kTick = 4 * kMillisecond;

  // `clock_offset` turns the steady clock into the wall clock, until the store's is known.
  LoanBook(KeyTable& table, Nanos timeout, Nanos clock_offset)
      : table_(table), timeout_(timeout), clock_offset_(clock_offset) {}

  std::optional<Outcome> known_refusal(const SharedKey& key, std::int64_t amount, Nanos now) override;
  std::optional<Outcome> charge_in_hand(const SharedKey& key, std::int64_t amount, Name name,
                                        Nanos now) override;
  bool seems_spent(const SharedKey& key, std::int64_t amount, Nanos now) override;
  void ask(SharedQuestion question, Nanos now, Callback callback) override;
  Outcome count_alone(const SharedQuestion& question, Nanos now) override;
  void debit(const SharedQuestion& question, Nanos now) override;
  void refund(const SharedQuestion& question, const Outcome& charged, Nanos now) override;

  // Takes the store's answer. Call it exactly once for each call that was sent.
  void settle(const Borrowing& call, const std::optional<Grant>& grant, Nanos now);
  // Forgets the counts, debts and refusals of a key that has been reset.
  void forget(Fingerprint key);
  // What this gateway has admitted of the key's share, and so has not told the store.
  std::int64_t unreported(const SharedKey& key, Nanos now);
  // From now on, no tokens are kept in hand.
  void return_loans(Nanos now);
  // Whether the store has yet to hear of a debt or of unused tokens.
  bool has_unreported() const;
  bool has_debts() const { return has_debts_.load(std::memory_order_relaxed); }
  std::uint64_t forgotten_debts() const;
  Shares& shares() { return shares_; }
  // The round trip to the store when it is idle, and its clock less the steady one.
  void note_store(Nanos round_trip, Nanos clock_offset);
  // False once the book is empty: then no tick is due before the next call is sent.
  bool tick(Nanos now);
  std::uint64_t timeouts() const { return timeouts_.load(std::memory_order_relaxed); }

 protected:
  // Called under a lock, as the callbacks are: neither may call back into the book.
  virtual void send(Borrowing call) = 0;
  // Whether a background call can be made now without delaying a call that a request waits for.
  virtual bool has_spare_capacity() const { return true; }

 private:
  static constexpr std::size_t kShards = 16;
  static constexpr std::size_t kMostDebts = 1 << 17;
  static constexpr std::size_t kMarks = 1 << 19;

  struct Entry {
    Account account;
    Nanos scheduled = std::numeric_limits<Nanos>::max();
  };
  using Accounts = absl::node_hash_map<Fingerprint, Entry>;
  using Appointment = std::pair<Nanos, Fingerprint>;
  struct alignas(64) Shard {
    mutable std::mutex mutex;
    Accounts accounts;
    DebtBook debts{kMostDebts / kShards};
    std::priority_queue<Appointment, std::vector<Appointment>, std::greater<>> agenda;
    // Tags of keys that the store has counted more than once. Unlike a count, a mark outlasts its window, and
    // no request that the store did not see can make one. A newer key may take its place.
    std::vector<std::uint32_t> marks;
    Nanos latest = 0;

    std::uint32_t& mark_of(Fingerprint key) {
      marks.resize(kMarks / kShards);
      return marks[(key >> 32) % (kMarks / kShards)];
    }
    // A thread may have read its clock before another thread's call was sent and answered.
    Nanos catch_up(Nanos now) { return latest = std::max(latest, now); }
  };

  Shard& shard_of(Fingerprint key) { return shards_[(key >> 1) % shards_.size()]; }
  static Accounts::iterator open(Shard& shard, SharedQuestion question, Nanos now);
  void advance(Shard& shard, Accounts::iterator entry, Nanos now);

  Instant on_store_clock(Nanos steady) const {
    return {steady, steady + clock_offset_.load(std::memory_order_relaxed)};
  }
  std::optional<Outcome> charge_share(Shard& shard, const SharedKey& key, std::int64_t amount, Name name,
                                      Nanos now);
  void owe(Shard& shard, const SharedKey& key, std::string_view name, std::int64_t amount, Nanos now);
  void report_debts(Shard& shard, Nanos now);
  void mirror(const Borrowing& call, const Grant& grant, Nanos now);

  KeyTable& table_;
  Shares shares_;
  const Nanos timeout_;
  std::atomic<Nanos> clock_offset_;
  std::atomic<Nanos> round_trip_{0};
  std::atomic<Nanos> debts_paused_until_{0};
  std::atomic<bool> has_debts_{false};
  std::atomic<bool> keeps_loans_{true};
  std::atomic<std::uint64_t> timeouts_{0};
  std::array<Shard, kShards> shards_;
};

}  // namespace rlbpf
