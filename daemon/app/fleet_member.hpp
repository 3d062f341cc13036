#pragma once

#include <thread>

#include "app/order_follower.hpp"
#include "app/presence.hpp"
#include "base/atomic_pointer.hpp"

namespace rlbpf {

class Gateway;

// Keeps this gateway's entry in the roster true and, given a key, has it follow the fleet's orders.
// It must be destroyed before the fleet stops.
class FleetMember {
 public:
  FleetMember(Gateway& gateway, std::optional<FleetKey> key);
  ~FleetMember();

  // For the main thread. That also starts a handover or a stop, so no apply can overlap either.
  void tend();

  // These are safe from any thread.
  const std::optional<FleetKey>& key() const { return key_; }
  // Null without a key.
  OrderExchange* orders() { return orders_ ? &*orders_ : nullptr; }
  std::string refusal() const { return told_.load()->refusal; }

 private:
  void describe(std::string_view phase);
  void poll_until(const std::stop_token& stop);
  void say_goodbye();

  Gateway& gateway_;
  const std::optional<FleetKey> key_;
  std::optional<OrderFollower> follower_;
  std::optional<OrderExchange> orders_;
  AtomicPointer<const Presence> told_{std::make_shared<const Presence>()};
  std::jthread poller_;
};

}  // namespace rlbpf
