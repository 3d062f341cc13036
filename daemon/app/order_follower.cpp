#include "app/order_follower.hpp"

#include <unistd.h>

#include "app/state_file.hpp"
#include "base/log.hpp"
#include "control/messages.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kRefusalPause = 5 * kSecond;

}  // namespace

OrderFollower::OrderFollower(PolicyManager& policies, std::string file)
    : policies_(policies), file_(std::move(file)) {
  if (access(file_.c_str(), F_OK) != 0) return;
  if (const auto read = read_state_file(file_, stored_); !read) {
    log::error("{}; the fleet's policy is taken from Redis anew", read.error());
    stored_.Clear();
  }
}

void OrderFollower::follow(const SealedOrder& newest, Nanos trial_left) {
  const bool is_new = newest.order.serial() != serial_;
  if (!is_new && (refusal_.empty() || steady_now() < next_attempt_)) return;
  const Result<> obeyed = obey(newest, steady_now() + trial_left);
  if (!obeyed && is_new) log::error("the fleet's policy is refused: {}", obeyed.error());
  serial_ = newest.order.serial();
  refusal_ = obeyed ? "" : obeyed.error();
  next_attempt_ = steady_now() + kRefusalPause;
}

Result<> OrderFollower::obey(const SealedOrder& newest, Nanos trial_end) {
  // Stored first, so that no restart lets an older order in.
  if (stored_.sealed() != newest.sealed) {
    v1::StoredFleetOrder next = stored_;
    next.set_sealed(newest.sealed);
    RLBPF_CHECK(write_state_file(file_, next));
    stored_ = std::move(next);
  }
  const v1::FleetOrder& order = newest.order;
  Result<> confirmed = take_confirmed(order.confirmed());
  // A trial may be the cure for a confirmed policy that is refused.
  if (order.has_trial() && trial_end > steady_now()) return take_trial(order.trial(), trial_end);
  if (is_on_trial() && trial_serial_ != order.trial().serial()) RLBPF_CHECK(policies_.roll_back(0));
  return confirmed;
}

Result<> OrderFollower::take_confirmed(const v1::FleetOrder::Entry& entry) {
  if (entry.serial() <= stored_.applied_serial()) return {};
  if (is_on_trial() && entry.serial() == trial_serial_) {
    RLBPF_CHECK(policies_.confirm());
  } else {
    RLBPF_CHECK(policies_.apply_for_fleet(from_message(entry.policy()), entry.cause(), 0));
  }
  stored_.set_applied_serial(entry.serial());
  if (const auto written = write_state_file(file_, stored_); !written)
    log::error("a restart will apply the fleet's policy again: {}", written.error());
  return {};
}

Result<> OrderFollower::take_trial(const v1::FleetOrder::Entry& entry, Nanos end) {
  if (entry.serial() == trial_serial_) return {};
  const auto change = policies_.apply_for_fleet(from_message(entry.policy()), entry.cause(), end);
  RLBPF_CHECK(change);
  trial_serial_ = entry.serial();
  trial_revision_ = change->revision();
  return {};
}

bool OrderFollower::is_on_trial() const {
  const v1::Revision current = policies_.current();
  return current.revision() == trial_revision_ && !current.reverts_at().empty();
}

}  // namespace rlbpf
