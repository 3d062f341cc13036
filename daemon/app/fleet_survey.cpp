#include "app/fleet_survey.hpp"

#include <algorithm>

#include "app/fleet_member.hpp"
#include "app/gateway.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kSilentAfter = 2 * kSecond;
constexpr Nanos kGoneAfter = 10 * kMinute;
constexpr Nanos kUnlistedAfter = kDay;
constexpr Nanos kWaitForSilent = 2 * kSecond;
// A gateway that is still heard may be loading kernel programs.
constexpr Nanos kWaitForBusy = 10 * kSecond;
constexpr auto kSurveyPeriod = std::chrono::milliseconds(50);

constexpr const char* kStateGone = "gone";
constexpr const char* kStateSilent = "no answer";
constexpr const char* kStateBehind = "behind";

std::string_view state_of(const Presence& presence, Nanos silent_for, const std::optional<FleetKey>& key,
                          std::uint64_t serial, const std::string& digest) {
  if (presence.phase == Presence::kStopped) return Presence::kStopped;
  if (silent_for > kGoneAfter) return kStateGone;
  if (silent_for > kSilentAfter) return kStateSilent;
  if (presence.phase == Presence::kHandingOver) return Presence::kHandingOver;
  if (presence.phase != Presence::kServing) return Presence::kStarting;
  if (presence.key_id.empty()) return "no key";
  if (!key) return "has a key";
  if (presence.key_id != key->id()) return "another key";
  if (presence.serial < serial) return kStateBehind;
  if (presence.serial > serial) return "ahead";
  if (!presence.refusal.empty()) return "refused";
  return digest.empty() || presence.policy_digest == digest ? "ok" : "differs";
}

// How long to wait for its answer. 0 if it has given one, or will not.
Nanos patience_with(const v1::FleetGateway& gateway) {
  const std::string& state = gateway.state();
  if (state == kStateSilent) return kWaitForSilent;
  return state == kStateBehind || state == Presence::kStarting || state == Presence::kHandingOver
             ? kWaitForBusy
             : 0;
}

void sort_by_name(std::vector<v1::FleetGateway>& gateways) {
  std::ranges::sort(gateways, {},
                    [](const v1::FleetGateway& each) { return std::tie(each.name(), each.id()); });
}

}  // namespace

bool may_be_running(const v1::FleetGateway& gateway) {
  return gateway.state() != Presence::kStopped && gateway.state() != kStateGone;
}

Result<std::vector<v1::FleetGateway>> survey_fleet(Gateway& gateway, std::uint64_t serial,
                                                   const std::string& digest) {
  const auto listed = gateway.fleet->available() ? gateway.fleet->gateways() : std::nullopt;
  if (!listed) return fail("Redis does not answer; see 'rlbpf status'");
  const std::optional<FleetKey>& key = gateway.member->key();
  std::vector<v1::FleetGateway> gateways;
  for (const Roster::Gateway& entry : *listed) {
    if (entry.silent_for > kUnlistedAfter) continue;
    const Nanos silent_for = std::max<Nanos>(0, entry.silent_for);
    const Presence presence = Presence::decode(entry.description, key);
    v1::FleetGateway& each = gateways.emplace_back();
    each.set_id(printable(entry.id));
    each.set_name(presence.name);
    each.set_version(presence.version);
    each.set_pid(presence.pid);
    each.set_policy_digest(presence.policy_digest);
    each.set_last_contact(format_utc(wall_now() - silent_for));
    each.set_silent_seconds(to_seconds(silent_for));
    each.set_state(std::string(state_of(presence, silent_for, key, serial, digest)));
    if (presence.serial == serial) each.set_detail(presence.refusal);
    each.set_self(entry.id == gateway.identity.id);
  }
  sort_by_name(gateways);
  return gateways;
}

Result<std::vector<v1::FleetGateway>> await_fleet(Gateway& gateway, std::uint64_t serial) {
  // An answer is kept, since two daemons take turns in the roster during a handover.
  std::map<std::string, v1::FleetGateway> answers;
  const Nanos start = steady_now();
  const auto is_awaited = [&](const auto& entry) {
    return steady_now() - start < patience_with(entry.second);
  };
  do {
    std::this_thread::sleep_for(kSurveyPeriod);
    auto gateways = survey_fleet(gateway, serial, "");
    if (!gateways && steady_now() - start > kWaitForSilent)
      return fail("the policy is in Redis, but the answers could not be read; see 'rlbpf fleet status'");
    if (!gateways) continue;
    for (v1::FleetGateway& each : *gateways) {
      const auto [known, is_new] = answers.try_emplace(each.id(), each);
      if (!is_new && (patience_with(known->second) > 0 || !may_be_running(known->second)))
        known->second = std::move(each);
    }
  } while (gateway.serving && (answers.empty() ? steady_now() - start < kWaitForBusy
                                               : std::ranges::any_of(answers, is_awaited)));

  std::vector<v1::FleetGateway> gateways;
  for (auto& [id, each] : answers) {
    if (patience_with(each) > 0) each.set_state(kStateSilent);
    gateways.push_back(std::move(each));
  }
  sort_by_name(gateways);
  return gateways;
}

}  // namespace rlbpf
