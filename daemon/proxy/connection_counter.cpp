#include "proxy/connection_counter.hpp"

namespace rlbpf {

bool ConnectionCounter::enter(Slot& slot, std::size_t most) {
  slot.is_in_total_ = total_.fetch_add(1, std::memory_order_relaxed) < most;
  if (!slot.is_in_total_) total_.fetch_sub(1, std::memory_order_relaxed);
  return slot.is_in_total_;
}

bool ConnectionCounter::identify(Slot& slot, Address client, std::size_t most) {
  const std::lock_guard lock(mutex_);
  std::shared_ptr<Holdings>& holdings = by_client_[client];
  if (!holdings) holdings = std::make_shared<Holdings>(client);
  if (holdings->connections >= most) return false;
  recount(*holdings, holdings->connections + 1);
  holdings->slots.push_back(slot);
  slot.holdings_ = holdings;
  return true;
}

void ConnectionCounter::recount(Holdings& holdings, std::size_t connections) {
  const std::size_t before = holdings.connections.load(std::memory_order_relaxed);
  holdings.connections = connections;
  if (before > 1) by_count_.erase({before, &holdings});
  if (connections > 1) by_count_.emplace(connections, &holdings);
  if (connections == 0) forget_if_idle(holdings);
}

void ConnectionCounter::forget_if_idle(const Holdings& holdings) {
  const auto entry = by_client_.find(holdings.client);
  if (entry != by_client_.end() && entry->second->connections == 0 && entry->second->streams == 0)
    by_client_.erase(entry);
}

void ConnectionCounter::end_stream(Holdings& holdings) {
  if (--holdings.streams > 0 || holdings.connections > 0) return;
  const std::lock_guard lock(mutex_);
  forget_if_idle(holdings);
}

void ConnectionCounter::remove(Slot& slot) {
  if (std::exchange(slot.is_in_total_, false)) total_.fetch_sub(1, std::memory_order_relaxed);
  if (!slot.is_linked()) return;
  slot.unlink();
  recount(*slot.holdings_, slot.holdings_->connections - 1);
}

void ConnectionCounter::leave(Slot& slot) {
  // No other thread can find a slot that has no client.
  if (!slot.holdings_) return remove(slot);
  const std::lock_guard lock(mutex_);
  if (slot.notice_) *slot.notice_ = nullptr;
  remove(slot);
}

std::size_t ConnectionCounter::held_by(Address client) const {
  const std::lock_guard lock(mutex_);
  const auto found = by_client_.find(client);
  return found == by_client_.end() ? 0 : found->second->connections.load();
}

bool ConnectionCounter::evict(std::size_t least_for_idle, std::size_t least_for_busy) {
  constexpr int kMostSearched = 64;
  const std::lock_guard lock(mutex_);
  if (by_count_.empty()) return false;
  const auto [count, holdings] = *by_count_.rbegin();
  Slot* victim = nullptr;
  int searched = 0;
  for (Slot& slot : holdings->slots) {
    if (count >= least_for_idle && !slot.is_busy_) victim = &slot;
    if (victim != nullptr || ++searched == kMostSearched) break;
  }
  // The newest has the least work to lose.
  if (victim == nullptr && count >= least_for_busy) victim = &holdings->slots.back();
  if (victim == nullptr) return false;
  remove(*victim);
  victim->is_evicted_ = true;
  victim->notice_ = std::make_shared<Task*>(&victim->owner_);
  victim->owner_.loop().post([notice = victim->notice_] {
    if (*notice != nullptr) (*notice)->wake();
  });
  return true;
}

}  // namespace rlbpf
