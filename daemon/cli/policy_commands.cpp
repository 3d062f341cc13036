#include "base/text.hpp"
#include "cli/fleet_commands.hpp"
#include "cli/report.hpp"
#include "control/explain.hpp"
#include "limiter/lint.hpp"
#include "policy/parse.hpp"

namespace rlbpf {
namespace {

Result<> report_check(const Arguments& arguments, const LoadedPolicy& loaded,
                      const Diagnostics& diagnostics) {
  v1::PolicyCheck check;
  check.set_valid(loaded.policy != nullptr);
  for (const Diagnostic& diagnostic : diagnostics.all()) *check.add_diagnostics() = to_message(diagnostic);
  if (arguments.json) {
    fmt::print("{}\n", to_json(check));
  } else {
    print_diagnostics(check.diagnostics());
    if (const Policy* policy = loaded.policy.get()) {
      fmt::print("{} is valid (packet rules: {}, limits: {}, routes: {})\n", loaded.bundle.source,
                 policy->packets.size(), policy->limits.size(),
                 std::ranges::count(policy->routes, false, &Route::implied));
    }
  }
  return check.valid() ? Result<>() : Failure("");
}

void print_change(const v1::PolicyChange& change) {
  print_diagnostics(change.warnings());
  for (const std::string& line : change.changes()) fmt::print("{}\n", line);
  if (change.changes().empty()) fmt::print("no changes\n");
  fmt::print("{}revision {} is in force\n", change.applied() ? "" : "dry run: ", change.revision());
  if (!change.reverts_at().empty())
    fmt::print("it reverts at {} unless you run 'rlbpf policy confirm'\n", change.reverts_at());
  for (const std::string& note : change.notes()) fmt::print("{}\n", note);
}

void print_explanation(const v1::Explanation& explanation) {
  std::vector<Row> rows{
      {"Client",
       fmt::format("{} ({}){}", explanation.client(), explanation.client_source(),
                   explanation.client_unreadable() ? ", as the address in its header cannot be read" : "")},
      {"Matched as", explanation.host() + explanation.path()},
      {"Route", !explanation.route().empty()     ? explanation.route()
                : explanation.readings().empty() ? "none, so it is not limited"
                                                 : "none"}};
  for (const std::string& url : explanation.upstream()) rows.push_back({"Upstream", url});
  if (explanation.responds() != 0) rows.push_back({"Responds", std::to_string(explanation.responds())});
  for (const v1::Explanation::Reading& reading : explanation.readings()) {
    rows.push_back(
        {"Also read as", fmt::format("{} {} ({}), which meets {}{}", reading.method(), reading.path(),
                                     join({reading.kinds().begin(), reading.kinds().end()}, ", "),
                                     reading.route(), reading.jwt() ? " and its jwt" : "")});
  }
  for (const v1::Explanation::Limit& limit : explanation.limits()) {
    const std::string counted = fmt::format("{} {} for {} {}, mode {}", limit.algorithm(),
                                            join({limit.windows().begin(), limit.windows().end()}, " and "),
                                            limit.key_kind(), limit.key(), limit.mode());
    rows.push_back({"Limit", limit.name() + ": " + (limit.note().empty() ? counted : limit.note())});
  }
  rows.push_back(
      {"Verdict", explanation.verdict() == "pass" ? "pass, while its budgets last" : explanation.verdict()});
  fmt::print("{}", format_table(rows));
}

}  // namespace

Result<> explain_request(const Arguments& arguments) {
  v1::ExplainRequest request;
  request.set_method(as_utf8(arguments.method));
  request.set_url(arguments.url);
  request.set_from(as_utf8(arguments.address));
  for (const std::string& header : arguments.headers) request.add_headers(header);
  if (arguments.policy_path.empty())
    return report(arguments, ask_daemon(arguments, request), print_explanation);
  Diagnostics diagnostics;
  const LoadedPolicy loaded = load_policy(arguments.policy_path, diagnostics);
  if (!loaded.policy) return report_check(arguments, loaded, diagnostics);
  return report(arguments, explain(Ruleset(loaded.policy, KeyTable(1), 0), nullptr, request),
                print_explanation);
}

Result<> check_policy(const Arguments& arguments) {
  Diagnostics diagnostics;
  const LoadedPolicy loaded = load_policy(arguments.policy_path, diagnostics);
  if (loaded.policy) lint_policy(*loaded.policy, diagnostics);
  return report_check(arguments, loaded, diagnostics);
}

Result<> apply_policy(const Arguments& arguments) {
  Diagnostics diagnostics;
  const LoadedPolicy loaded = load_policy(arguments.policy_path, diagnostics);
  if (!loaded.policy) return report_check(arguments, loaded, diagnostics);
  v1::ApplyPolicyRequest request;
  *request.mutable_policy() = to_message(loaded.bundle);
  request.set_dry_run(arguments.dry_run);
  request.set_try_seconds(to_seconds(arguments.duration));
  if (arguments.fleet) return apply_to_fleet(arguments, std::move(request));
  return report(arguments, ask_daemon(arguments, request), print_change);
}

Result<> roll_back_policy(const Arguments& arguments) {
  if (arguments.fleet) return roll_back_fleet(arguments);
  v1::RollbackPolicyRequest request;
  request.set_revision(arguments.revision);
  return report(arguments, ask_daemon(arguments, request), print_change);
}

Result<> confirm_policy(const Arguments& arguments) {
  if (arguments.fleet) return confirm_fleet(arguments);
  return report(
      arguments, ask_daemon(arguments, v1::ConfirmPolicyRequest()),
      [](const v1::Revision& revision) { fmt::print("revision {} stays in force\n", revision.revision()); });
}

Result<> show_policy(const Arguments& arguments) {
  v1::GetPolicyRequest request;
  request.set_revision(arguments.revision);
  return report(arguments, ask_daemon(arguments, request),
                [](const v1::ShownPolicy& policy) { fmt::print("{}", policy.text()); });
}

Result<> show_history(const Arguments& arguments) {
  return report(arguments, ask_daemon(arguments, v1::GetHistoryRequest()), [](const v1::History& history) {
    std::vector<Row> rows{{"REVISION", "APPLIED", "DIGEST", "SOURCE", "CAUSE"}};
    for (const v1::Revision& revision : history.revisions()) {
      const std::string trial =
          revision.reverts_at().empty() ? "" : ", on trial until " + revision.reverts_at();
      rows.push_back({std::to_string(revision.revision()), revision.applied_at(),
                      revision.digest().substr(0, 12), printable(revision.source()),
                      revision.cause() + trial});
    }
    fmt::print("{}", format_table(rows));
  });
}

}  // namespace rlbpf
