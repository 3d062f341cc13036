#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>

#include "app/fleet_key.hpp"
#include "base/atomic_pointer.hpp"
#include "base/clock.hpp"
#include "rlbpf/fleet.pb.h"

namespace rlbpf {

class Fleet;

// An order says which policy the fleet is to enforce.
struct SealedOrder {
  v1::FleetOrder order;  // its serial is 0 if there has been none
  std::string sealed;    // as Redis holds it
};

// Reads and writes the fleet's order in Redis. It never goes back to an older one, and puts the newest back
// if Redis holds anything else. Safe from any thread but the fleet's.
class OrderExchange {
 public:
  // Given the newest order with the next serial, and without its trial if that is over.
  using Edit = std::function<Result<>(v1::FleetOrder&)>;

  // `sealed` is the newest order seen before a restart, if any.
  OrderExchange(Fleet& fleet, FleetKey key, std::string sealed);

  // These two wait for Redis.
  Result<> poll();
  Result<v1::FleetOrder> issue(const Edit& edit, Nanos trial);

  // Null until Redis has answered once, since a trial's end is on its clock.
  std::shared_ptr<const SealedOrder> newest() const { return published_.load(); }
  // Not above 0 if there is no trial, or it is over.
  Nanos trial_left(const v1::FleetOrder& order) const;

 private:
  std::optional<SealedOrder> unseal(std::string sealed) const;
  // These give and take the head of what Redis holds. A write gives false if that has changed.
  Result<std::string> read();
  Result<bool> write(const std::string& head, const std::string& sealed);
  Nanos redis_now() const { return steady_now() + clock_offset_; }

  Fleet& fleet_;
  const FleetKey key_;
  const std::string name_;
  std::mutex mutex_;
  std::shared_ptr<const SealedOrder> newest_;
  Nanos next_repair_ = 0;
  AtomicPointer<const SealedOrder> published_;
  std::atomic<Nanos> clock_offset_{0};
};

}  // namespace rlbpf
