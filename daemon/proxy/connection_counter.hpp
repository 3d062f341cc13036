#pragma once

#include <absl/container/btree_set.h>
#include <absl/container/flat_hash_map.h>

#include <atomic>
#include <memory>
#include <mutex>

#include "base/address.hpp"
#include "net/deadline.hpp"

namespace rlbpf {

// Counts open connections over all workers, in all and for each client, and knows who holds most.
class ConnectionCounter {
 public:
  class Slot;

  // One client's open connections and streams.
  struct Holdings {
    Address client;
    MemberList<Slot> slots;  // oldest first
    std::atomic<std::size_t> connections{0};
    std::atomic<std::size_t> streams{0};  // that are under way in backends
  };

  // A connection's place in the count. It must leave() before it is destroyed.
  class Slot : public ListHook {
   public:
    // `owner` is woken if the slot is evicted, and should then close its connection.
    explicit Slot(Task& owner) : owner_(owner) {}

    bool is_evicted() const { return is_evicted_.load(std::memory_order_relaxed); }
    void set_busy(bool is_busy) { is_busy_.store(is_busy, std::memory_order_relaxed); }
    // Null for a connection that counts in the total alone.
    const std::shared_ptr<Holdings>& holdings() const { return holdings_; }

   private:
    friend class ConnectionCounter;

    Task& owner_;
    std::shared_ptr<Holdings> holdings_;
    std::shared_ptr<Task*> notice_;  // on its way to the owner's thread; emptied if the owner goes first
    std::atomic<bool> is_busy_{false};
    std::atomic<bool> is_evicted_{false};
    bool is_in_total_ = false;
  };

  // These two are false, with nothing more counted, if there are `most` already.
  bool enter(Slot& slot, std::size_t most);
  bool identify(Slot& slot, Address client, std::size_t most);
  void leave(Slot& slot);
  // A client is remembered until its last stream ends, or it could shed them by reconnecting.
  void end_stream(Holdings& holdings);

  std::size_t held_by(Address client) const;
  // Takes a connection from the client that holds most: one with no request under way if it holds
  // `least_for_idle`, or else any if it holds `least_for_busy`. The place is free at once.
  bool evict(std::size_t least_for_idle, std::size_t least_for_busy);

 private:
  void forget_if_idle(const Holdings& holdings);
  void remove(Slot& slot);
  void recount(Holdings& holdings, std::size_t connections);

  std::atomic<std::size_t> total_{0};
  mutable std::mutex mutex_;
  absl::flat_hash_map<Address, std::shared_ptr<Holdings>> by_client_;
  absl::btree_set<std::pair<std::size_t, Holdings*>> by_count_;  // those that hold several
};

}  // namespace rlbpf
