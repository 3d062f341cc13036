#include "app/fleet_member.hpp"

#include <pthread.h>
#include <unistd.h>

#include <algorithm>
#include <condition_variable>

#include "app/gateway.hpp"
#include "base/version.hpp"

namespace rlbpf {
namespace {

constexpr auto kOrderPollPeriod = std::chrono::milliseconds(500);
constexpr Nanos kLongestGoodbye = 200 * kMillisecond;

}  // namespace

FleetMember::FleetMember(Gateway& gateway, std::optional<FleetKey> key)
    : gateway_(gateway), key_(std::move(key)) {
  if (key_) {
    follower_.emplace(gateway.policies, fmt::format("{}/fleet-{}", gateway.options.state_folder, key_->id()));
    orders_.emplace(*gateway.fleet, *key_, follower_->stored_order());
    poller_ = std::jthread([this](const std::stop_token& stop) { poll_until(stop); });
  }
  describe(Presence::kStarting);
}

FleetMember::~FleetMember() {
  poller_ = {};
  if (!gateway_.handing_over) say_goodbye();
}

void FleetMember::poll_until(const std::stop_token& stop) {
  pthread_setname_np(pthread_self(), "rlbpf-orders");
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any pause;
  while (!stop.stop_requested()) {
    // The client logs an outage.
    std::ignore = orders_->poll();
    pause.wait_for(lock, stop, kOrderPollPeriod, [] { return false; });
  }
}

void FleetMember::tend() {
  if (!gateway_.serving) return describe(gateway_.handing_over ? Presence::kHandingOver : Presence::kStopped);
  if (const auto newest = orders_ ? orders_->newest() : nullptr)
    follower_->follow(*newest, orders_->trial_left(newest->order));
  describe(Presence::kServing);
}

void FleetMember::describe(std::string_view phase) {
  Presence presence{.name = gateway_.identity.name,
                    .version = std::string(version()),
                    .pid = static_cast<std::uint32_t>(getpid()),
                    .phase = std::string(phase),
                    .policy_digest = gateway_.policies.current().digest()};
  if (key_) {
    presence.key_id = key_->id();
    presence.serial = follower_->serial();
    presence.refusal = follower_->refusal();
  }
  if (presence == *told_.load()) return;
  gateway_.fleet->describe(presence.encode(key_));
  told_ = std::make_shared<const Presence>(std::move(presence));
}

// Otherwise the next apply would take this gateway for one that is cut off.
void FleetMember::say_goodbye() {
  describe(Presence::kStopped);
  const auto is_goodbye = [this](const Roster::Gateway& each) {
    return each.id == gateway_.identity.id &&
           Presence::decode(each.description, key_).phase == Presence::kStopped;
  };
  for (const Nanos end = steady_now() + kLongestGoodbye; gateway_.fleet->available() && steady_now() < end;) {
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
    if (const auto listed = gateway_.fleet->gateways(); !listed || std::ranges::any_of(*listed, is_goodbye))
      return;
  }
}

}  // namespace rlbpf
