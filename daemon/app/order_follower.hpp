#pragma once

#include "app/order_exchange.hpp"
#include "app/policy_manager.hpp"

namespace rlbpf {

// Puts the fleet's orders in force on this gateway, each once, so that a later local apply holds.
class OrderFollower {
 public:
  OrderFollower(PolicyManager& policies, std::string file);

  const std::string& stored_order() const { return stored_.sealed(); }
  // Does nothing for an order that it has followed. One that was refused is tried again now and then.
  void follow(const SealedOrder& newest, Nanos trial_left);
  // The last order that it followed or refused, and why it refused.
  std::uint64_t serial() const { return serial_; }
  const std::string& refusal() const { return refusal_; }

 private:
  Result<> obey(const SealedOrder& newest, Nanos trial_end);
  Result<> take_confirmed(const v1::FleetOrder::Entry& entry);
  Result<> take_trial(const v1::FleetOrder::Entry& entry, Nanos end);
  bool is_on_trial() const;

  PolicyManager& policies_;
  const std::string file_;
  v1::StoredFleetOrder stored_;
  std::uint64_t serial_ = 0;
  std::string refusal_;
  Nanos next_attempt_ = 0;
  std::uint64_t trial_serial_ = 0;
  std::uint64_t trial_revision_ = 0;
};

}  // namespace rlbpf
