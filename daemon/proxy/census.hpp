#pragma once

#include <absl/container/flat_hash_map.h>

#include <atomic>
#include <mutex>

#include "base/address.hpp"

namespace rlbpf {

// Counts open connections over all workers, in all and for each client.
class ConnectionCensus {
 public:
  // False, with nothing counted, if there are `most` already.
  bool enter(std::size_t most) {
    if (total_.fetch_add(1, std::memory_order_relaxed) < most) return true;
    leave();
    return false;
  }
  void leave() { total_.fetch_sub(1, std::memory_order_relaxed); }

  bool enter(Address client, std::size_t most) {
    const std::lock_guard lock(mutex_);
    std::size_t& count = by_client_[client];
    if (count >= most) return false;
    ++count;
    return true;
  }
  void leave(Address client) {
    const std::lock_guard lock(mutex_);
    if (const auto entry = by_client_.find(client); --entry->second == 0) by_client_.erase(entry);
  }

 private:
  std::atomic<std::size_t> total_{0};
  std::mutex mutex_;
  absl::flat_hash_map<Address, std::size_t> by_client_;
};

}  // namespace rlbpf
