#include <cmath>
#include "app/deny_gaps.hpp"

#include "base/files.hpp"
#include "base/text.hpp"
#include "cli/fleet_commands.hpp"
#include "cli/operator_addresses.hpp"
#include "cli/report.hpp"
#include "control/explain.hpp"
#include "limiter/lint.hpp"
#include "policy/parse.hpp"
#include "proxy/options.hpp"

namespace rlbpf {
namespace {

Result<> report_check(const Arguments& arguments, const LoadedPolicy& loaded,
                      const Diagnostics& diagnostics) {
  v1::PolicyCheck check;
  check.set_valid(loaded.policy != nullptr);
  if (loaded.policy) check.set_deny_entries(loaded.policy->deny.size());
  for (const Diagnostic& diagnostic : diagnostics.all()) *check.add_diagnostics() = to_message(diagnostic);
  if (arguments.json) {
    fmt::print("{}\n", to_json(check));
  } else {
    print_diagnostics(check.diagnostics());
    if (const Policy* policy = loaded.policy.get()) {
      fmt::print("{} is valid (packet rules: {}, limits: {}, routes: {}{})\n", loaded.bundle.source,
                 policy->packets.size(), policy->limits.size(),
                 std::ranges::count(policy->routes, false, &Route::implied),
                 policy->domains.empty() ? "" : fmt::format(", Envoy domains: {}", policy->domains.size()));
    }
  }
  return check.valid() ? Result<>() : Failure("");
}

Ruleset ruleset_on_this_host(const std::shared_ptr<const Policy>& policy) {
  return {with_deny_gaps(policy, find_deny_gaps(*policy, find_host_networks())), KeyTable(1), 0};
}

// The operator's SSH address, if the kernel would drop it.
std::optional<Address> locked_out_operator(const Arguments& arguments,
                                           const std::shared_ptr<const Policy>& policy) {
  const std::vector<Address> addresses = operator_addresses();
  if (addresses.empty() || !policy->enabled || policy->mode != Mode::block) return std::nullopt;
  const Ruleset ruleset = ruleset_on_this_host(policy);
  const PrefixSet proxies(policy->client_ip.trusted_proxies);
  const auto denied = std::ranges::find_if(addresses, [&](Address address) {
    return ruleset.access(address) == Access::deny && !proxies.contains(address);
  });
  if (denied == addresses.end()) return std::nullopt;
  if (arguments.fleet) return *denied;
  // A daemon that is only a proxy cannot touch SSH.
  const auto status = ask_daemon(arguments, v1::GetStatusRequest());
  return status && status->attachments().empty() ? std::nullopt : std::optional(*denied);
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

// What sets the limit apart from one that takes 1 from every request at once.
std::vector<std::string> describe_terms(const v1::Explanation::Limit& limit) {
  const auto joined = [](const auto& texts, std::string_view between) {
    return join({texts.begin(), texts.end()}, between);
  };
  std::vector<std::string> terms;
  if (!limit.note().empty()) return terms;
  if (!limit.cost_from().empty()) {
    terms.push_back(
        fmt::format("takes {} now; its cost is from {}", limit.cost(), joined(limit.cost_from(), " + ")));
  } else if (limit.cost() != 1) {
    terms.push_back(fmt::format("costs {}", limit.cost()));
  }
  if (!limit.counted_statuses().empty())
    terms.push_back("counts only the statuses " + joined(limit.counted_statuses(), ", "));
  if (limit.wait_seconds() > 0)
    terms.push_back("may wait up to " + format_duration(std::llround(limit.wait_seconds() * kSecond)));
  if (!limit.route_terms().empty())
    terms.push_back("the route sets its own " + joined(limit.route_terms(), " and "));
  return terms;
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
    for (const std::string& term : describe_terms(limit)) rows.push_back({"", "  " + term});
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
  const Result<std::string> body =
      arguments.body.starts_with('@') ? read_file(arguments.body.substr(1), 16 << 20) : arguments.body;
  RLBPF_CHECK(body);
  request.set_body(*body);
  if (arguments.policy_path.empty())
    return report(arguments, ask_daemon(arguments, request), print_explanation);
  Diagnostics diagnostics;
  const LoadedPolicy loaded = load_policy(arguments.policy_path, diagnostics);
  if (!loaded.policy) return report_check(arguments, loaded, diagnostics);
  // A warning often says why a route does not match, or an address is not listed.
  review_deny_list(*loaded.policy, loaded.bundle.source, diagnostics);
  if (!diagnostics.all().empty()) fmt::print(stderr, "{}\n", diagnostics.to_string());
  return report(
      arguments,
      explain(ruleset_on_this_host(loaded.policy), nullptr, request, ProxyBounds().keyed_body_bytes()),
      print_explanation);
}

Result<> check_policy(const Arguments& arguments) {
  Diagnostics diagnostics;
  const LoadedPolicy loaded = load_policy(arguments.policy_path, diagnostics);
  if (!loaded.policy) return report_check(arguments, loaded, diagnostics);
  const std::string deny_count = review_deny_list(*loaded.policy, loaded.bundle.source, diagnostics);
  lint_policy(*loaded.policy, diagnostics);
  RLBPF_CHECK(report_check(arguments, loaded, diagnostics));
  if (!arguments.json && !deny_count.empty()) fmt::print("{}\n", deny_count);
  return {};
}

Result<> apply_policy(const Arguments& arguments) {
  Diagnostics diagnostics;
  const LoadedPolicy loaded = load_policy(arguments.policy_path, diagnostics);
  if (!loaded.policy) return report_check(arguments, loaded, diagnostics);
  if (const auto own = arguments.force ? std::nullopt : locked_out_operator(arguments, loaded.policy)) {
    const std::string danger = fmt::format(
        "you are connected from {}, which this policy denies, so it would lock you out; add the address to "
        "'allow', or add --force if you mean it",
        own->to_string());
    if (!arguments.dry_run) return Failure(danger);
    fmt::print(stderr, "warning: {}\n", danger);
  }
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

Result<> reload_daemon(const Arguments& arguments) {
  v1::ReloadRequest request;
  request.set_certificates_only(arguments.certificates_only);
  return report(arguments, ask_daemon(arguments, request), [](const v1::Revision& revision) {
    fmt::print("reloaded; revision {} is in force\n", revision.revision());
  });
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
