#include "cli/fleet_commands.hpp"

#include "cli/report.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kDigestShown = 12;

// Of a FleetChange or a FleetReport.
template <typename Message>
void print_gateways(const Message& message) {
  std::vector<Row> rows{{"GATEWAY", "ID", "VERSION", "POLICY", "LAST CONTACT", "STATE"}};
  for (const v1::FleetGateway& each : message.gateways()) {
    const Nanos silent_for = static_cast<Nanos>(each.silent_seconds()) * kSecond;
    rows.push_back({each.name() + (each.self() ? " (this)" : ""), each.id(), each.version(),
                    each.policy_digest().substr(0, kDigestShown),
                    silent_for == 0 ? "now" : format_duration(silent_for) + " ago",
                    each.state() + (each.detail().empty() ? "" : ": " + each.detail())});
  }
  fmt::print("{}", format_table(rows));
}

template <typename Message>
void print_fleet_policy(const Message& message) {
  if (message.policy_digest().empty())
    return fmt::print("the fleet has no policy: each gateway has its own\n");
  fmt::print("the fleet's policy is {}\n", message.policy_digest().substr(0, kDigestShown));
  if (!message.reverts_at().empty())
    fmt::print("it reverts at {} unless you run 'rlbpf policy confirm --fleet'\n", message.reverts_at());
}

template <typename Request>
Result<> change_fleet(const Arguments& arguments, const Request& request) {
  const Result<v1::FleetChange> outcome = ask_daemon(arguments, request);
  RLBPF_CHECK(report(arguments, outcome, [](const v1::FleetChange& change) {
    print_diagnostics(change.warnings());
    for (const std::string& line : change.changes()) fmt::print("{}\n", line);
    print_gateways(change);
    change.applied() ? print_fleet_policy(change) : fmt::print("dry run: no gateway is changed\n");
  }));
  if (outcome->complete() || !outcome->applied()) return {};
  std::fflush(stdout);
  return fail(
      "not every gateway followed; those that did keep the change, and 'rlbpf fleet status' shows who "
      "catches up");
}

}  // namespace

Result<> apply_to_fleet(const Arguments& arguments, v1::ApplyPolicyRequest apply) {
  v1::ApplyFleetPolicyRequest request;
  *request.mutable_apply() = std::move(apply);
  return change_fleet(arguments, request);
}

Result<> roll_back_fleet(const Arguments& arguments) {
  v1::RollbackFleetPolicyRequest request;
  request.set_revision(arguments.revision);
  return change_fleet(arguments, request);
}

Result<> confirm_fleet(const Arguments& arguments) {
  return change_fleet(arguments, v1::ConfirmFleetPolicyRequest());
}

Result<> show_fleet(const Arguments& arguments) {
  return report(arguments, ask_daemon(arguments, v1::GetFleetRequest()), [](const v1::FleetReport& fleet) {
    print_gateways(fleet);
    if (!fleet.policy_digest().empty()) print_fleet_policy(fleet);
  });
}

}  // namespace rlbpf
