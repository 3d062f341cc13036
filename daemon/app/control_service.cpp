#include "app/control_service.hpp"

#include <unistd.h>

#include <algorithm>

#include "app/check_notices.hpp"
#include "app/fleet_member.hpp"
#include "app/fleet_survey.hpp"
#include "app/gateway.hpp"
#include "app/reload.hpp"
#include "base/text.hpp"
#include "base/version.hpp"
#include "control/messages.hpp"
#include "control/redacted_policy.hpp"

namespace rlbpf {
namespace {

// While Redis is away there may be others, so the note is given then too.
Result<v1::PolicyChange> note_if_in_fleet(Gateway& gateway, Result<v1::PolicyChange> change) {
  if (!change || !gateway.member) return change;
  const auto gateways = survey_fleet(gateway, 0, "");
  const auto is_another = [](const v1::FleetGateway& each) { return !each.self() && may_be_running(each); };
  if (!gateways || std::ranges::any_of(*gateways, is_another))
    change->add_notes(
        "this changes this gateway alone, not the others that share its Redis; --fleet changes all");
  return change;
}

}  // namespace

Result<Nanos> ControlService::trial_of(const v1::ApplyPolicyRequest& request) {
  if (!(request.try_seconds() >= 0 && request.try_seconds() <= to_seconds(30 * kDay)))
    return fail("a trial may last up to 30 days");
  return static_cast<Nanos>(request.try_seconds() * kSecond);
}

Result<v1::PolicyChange> ControlService::call(const v1::ApplyPolicyRequest& request) {
  const auto trial = trial_of(request);
  RLBPF_CHECK(trial);
  auto change = gateway_.policies.apply(from_message(request.policy()), request.dry_run(), *trial);
  if (change && !request.dry_run() && !gateway_.options.check_listen.empty()) {
    for (const std::string& notice : check_notices(gateway_.enforcer->ruleset()->policy()))
      change->add_notes(as_utf8(notice));
  }
  if (change && !request.dry_run()) {
    // The command has checked the files, but the daemon may be another user, and only it fetches.
    for (const FeedStatus& feed : gateway_.feeds.status()) {
      if (!feed.notice.empty()) change->add_notes(as_utf8(feed.notice));
    }
  }
  return note_if_in_fleet(gateway_, std::move(change));
}

Result<v1::PolicyChange> ControlService::call(const v1::RollbackPolicyRequest& request) {
  return note_if_in_fleet(gateway_, gateway_.policies.roll_back(request.revision()));
}

Result<v1::Revision> ControlService::call(const v1::ConfirmPolicyRequest&) {
  return gateway_.policies.confirm();
}

Result<v1::Revision> ControlService::call(const v1::ReloadRequest& request) {
  RLBPF_CHECK(reload(gateway_, request.certificates_only() ? Reload::certificates : Reload::everything));
  return gateway_.policies.current();
}

Result<v1::History> ControlService::call(const v1::GetHistoryRequest&) { return gateway_.policies.history(); }

Result<v1::ShownPolicy> ControlService::call(const v1::GetPolicyRequest& request) {
  const auto stored = gateway_.policies.revision(request.revision());
  RLBPF_CHECK(stored);
  v1::ShownPolicy shown;
  shown.set_revision(stored->revision().revision());
  shown.set_source(stored->revision().source());
  shown.set_applied_at(stored->revision().applied_at());
  shown.set_text(show_policy(from_message(stored->policy())));
  return shown;
}

Result<v1::Status> ControlService::call(const v1::GetStatusRequest&) {
  const Readings readings = gateway_.readings();
  v1::Status status;
  status.set_version(std::string(version()));
  status.set_pid(getpid());
  status.set_uptime_seconds((steady_now() - gateway_.started_at) / kSecond);
  status.set_bans(readings.bans.in_force);
  status.set_ready(gateway_.is_ready());
  *status.mutable_policy() = gateway_.policies.current();
  for (const std::string& notice : gateway_.policies.notices()) status.add_notices(notice);
  for (const std::string& notice : gateway_.setup_notices()) status.add_notices(as_utf8(notice));
  if (const std::string refusal = gateway_.member ? gateway_.member->refusal() : ""; !refusal.empty())
    status.add_notices(as_utf8("the fleet's policy is refused: " + refusal));

  for (const InterfaceStatus& interface : readings.interfaces) {
    v1::Status::Attachment& attachment = *status.add_attachments();
    attachment.set_interface(interface.interface);
    attachment.set_attached(interface.attached);
    attachment.set_hook(interface.hook);
    attachment.set_detail(interface.detail);
    const CookieStatus cookies = gateway_.kernel->cookie_status(interface.interface);
    attachment.set_xdp_syn_cookies(cookies.in_xdp);
    attachment.set_syn_floods(cookies.detail);
  }
  for (const auto& [kind, endpoint] : gateway_.listeners) {
    v1::Status::Listener& listener = *status.add_listeners();
    listener.set_kind(kind);
    listener.set_address(endpoint.to_string());
  }

  v1::Status::Redis& redis = *status.mutable_redis();
  if (readings.fleet) {
    redis.set_configured(true);
    redis.set_up(readings.fleet->health.healthy);
    redis.set_address(readings.fleet->address);
    redis.set_errors(readings.fleet->errors);
    for (std::size_t mode = 0; readings.proxy != nullptr && mode < kFailModeNames.size(); ++mode) {
      redis.set_fallbacks(redis.fallbacks() +
                          readings.proxy->total([&](const WorkerStats& stats) -> const Tally& {
                            return stats.fallbacks.at(mode);
                          }));
    }
    redis.set_detail(readings.fleet->health.trouble);
  }

  v1::Status::Totals& totals = *status.mutable_totals();
  for (const auto& [name, rule] : readings.packets.rules) {
    totals.set_packets_passed(totals.packets_passed() + rule.passed.packets);
    totals.set_packets_dropped(totals.packets_dropped() + rule.dropped.packets);
  }
  if (readings.proxy != nullptr) {
    totals.set_requests_allowed(readings.proxy->total(&WorkerStats::allowed));
    totals.set_requests_limited(readings.proxy->total(&WorkerStats::limited));
  }
  return status;
}

}  // namespace rlbpf
