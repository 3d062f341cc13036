#include <algorithm>

#include "app/control_service.hpp"
#include "app/fleet_member.hpp"
#include "app/fleet_survey.hpp"
#include "app/gateway.hpp"
#include "control/messages.hpp"

namespace rlbpf {
namespace {

constexpr const char* kNoFleet = "this gateway has no --redis, so it is in no fleet";

std::string digest_of(const v1::PolicyBundle& policy) { return from_message(policy).digest(); }

Result<OrderExchange*> orders_of(Gateway& gateway) {
  if (!gateway.member) return Failure(kNoFleet);
  if (!gateway.member->key())
    return fail("this gateway has no --fleet-key; start every gateway with the same one");
  if (!gateway.serving) return fail("this daemon is starting or stopping; try again, or ask another gateway");
  return gateway.member->orders();
}

// Fills in what the order puts in force.
template <typename Message>
void describe_order(const OrderExchange& orders, const v1::FleetOrder& order, Message& message) {
  if (const Nanos left = orders.trial_left(order); left > 0) {
    message.set_policy_digest(digest_of(order.trial().policy()));
    message.set_reverts_at(format_utc(wall_now() + left));
  } else if (order.has_confirmed()) {
    message.set_policy_digest(digest_of(order.confirmed().policy()));
  }
}

// Checks the policy as this gateway would, and notes what it changes here.
Result<> preview(Gateway& gateway, const v1::PolicyBundle& policy, v1::FleetChange& change) {
  const auto local = gateway.policies.apply(from_message(policy), true, 0);
  RLBPF_CHECK(local);
  *change.mutable_changes() = local->changes();
  *change.mutable_warnings() = local->warnings();
  return {};
}

v1::FleetOrder::Entry make_entry(const Gateway& gateway, v1::FleetOrder& order,
                                 const v1::PolicyBundle& policy, std::string_view verb) {
  // Before the fleet's first policy, this gateway's own is the one to return to.
  if (!order.has_confirmed()) *order.mutable_earlier() = gateway.policies.last_confirmed();
  v1::FleetOrder::Entry entry;
  entry.set_serial(order.serial());
  *entry.mutable_policy() = policy;
  entry.set_cause(fmt::format("fleet {} on {}", verb, gateway.identity.name));
  return entry;
}

void confirm_entry(v1::FleetOrder& order, v1::FleetOrder::Entry entry) {
  if (order.has_confirmed() && digest_of(order.confirmed().policy()) != digest_of(entry.policy()))
    *order.mutable_earlier() = order.confirmed().policy();
  *order.mutable_confirmed() = std::move(entry);
  order.clear_trial();
}

// `edit` may add to `change`.
Result<v1::FleetChange> give_order(Gateway& gateway, v1::FleetChange& change, Nanos trial,
                                   const OrderExchange::Edit& edit) {
  const auto orders = orders_of(gateway);
  RLBPF_CHECK(orders);
  const auto order = (*orders)->issue(edit, trial);
  RLBPF_CHECK(order);
  change.set_applied(true);
  describe_order(**orders, *order, change);
  const auto answers = await_fleet(gateway, order->serial());
  RLBPF_CHECK(answers);
  change.mutable_gateways()->Add(answers->begin(), answers->end());
  change.set_complete(!answers->empty() && std::ranges::all_of(*answers, [](const v1::FleetGateway& each) {
    return each.state() == "ok" || !may_be_running(each);
  }));
  return change;
}

}  // namespace

Result<v1::FleetChange> ControlService::call(const v1::ApplyFleetPolicyRequest& request) {
  const v1::ApplyPolicyRequest& apply = request.apply();
  const auto trial = trial_of(apply);
  RLBPF_CHECK(trial);
  RLBPF_CHECK(orders_of(gateway_));
  v1::FleetChange change;
  RLBPF_CHECK(preview(gateway_, apply.policy(), change));
  if (apply.dry_run()) {
    const auto report = call(v1::GetFleetRequest());
    RLBPF_CHECK(report);
    change.set_policy_digest(digest_of(apply.policy()));
    *change.mutable_gateways() = report->gateways();
    return change;
  }
  return give_order(gateway_, change, *trial, [&](v1::FleetOrder& order) -> Result<> {
    v1::FleetOrder::Entry entry = make_entry(gateway_, order, apply.policy(), "apply");
    if (*trial > 0) {
      *order.mutable_trial() = std::move(entry);
    } else {
      confirm_entry(order, std::move(entry));
    }
    return {};
  });
}

Result<v1::FleetChange> ControlService::call(const v1::ConfirmFleetPolicyRequest&) {
  v1::FleetChange change;
  return give_order(gateway_, change, 0, [](v1::FleetOrder& order) -> Result<> {
    if (!order.has_trial())
      return fail("the fleet has no policy on trial; 'rlbpf policy apply --fleet --try 60s' starts one");
    confirm_entry(order, order.trial());
    return {};
  });
}

Result<v1::FleetChange> ControlService::call(const v1::RollbackFleetPolicyRequest& request) {
  v1::FleetChange change;
  return give_order(gateway_, change, 0, [&](v1::FleetOrder& order) -> Result<> {
    if (request.revision() == 0 && order.has_trial()) {
      order.clear_trial();
      return preview(gateway_, gateway_.policies.last_confirmed(), change);
    }
    v1::PolicyBundle policy = order.earlier();
    if (request.revision() != 0) {
      const auto stored = gateway_.policies.revision(request.revision());
      RLBPF_CHECK(stored);
      policy = stored->policy();
    } else if (!order.has_confirmed() || digest_of(policy) == digest_of(order.confirmed().policy())) {
      return fail(
          "the fleet has no earlier policy that differs; name a revision from 'rlbpf policy history'");
    }
    RLBPF_CHECK(preview(gateway_, policy, change));
    confirm_entry(order, make_entry(gateway_, order, policy, "rollback"));
    return {};
  });
}

Result<v1::FleetReport> ControlService::call(const v1::GetFleetRequest&) {
  if (!gateway_.member) return Failure(kNoFleet);
  v1::FleetReport report;
  std::uint64_t serial = 0;
  if (OrderExchange* orders = gateway_.member->orders()) {
    RLBPF_CHECK(orders->poll());
    const auto newest = orders->newest();
    serial = newest->order.serial();
    describe_order(*orders, newest->order, report);
  }
  const auto gateways = survey_fleet(gateway_, serial, report.policy_digest());
  RLBPF_CHECK(gateways);
  report.mutable_gateways()->Add(gateways->begin(), gateways->end());
  return report;
}

}  // namespace rlbpf
