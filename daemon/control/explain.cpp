#include "control/explain.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "control/messages.hpp"
#include "control/wording.hpp"
#include "limiter/request_planner.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

// Of a request that its budgets allow.
Verdict verdict_with_budget(const Plan& plan) {
  for (const Charge& charge : plan.charges) {
    if (plan.verdict == Verdict::pass && charge.mode == Mode::block && charge.rejection != Verdict::pass)
      return charge.rejection;
  }
  return plan.verdict;
}

std::string why_skipped(const Ruleset& ruleset, const Plan& plan, const Route& route, const Limit& limit) {
  const Address client = plan.client.address;
  if (!ruleset.policy().enabled) return "the policy is not enabled";
  if (ruleset.access(client) == Access::allow) return "the client is on the allow list";
  if (plan.verdict == Verdict::denied || plan.verdict == Verdict::banned)
    return "the client is refused first";
  if (ruleset.policy().mode_of(route, limit) == Mode::off) return "its mode is off";
  if (limit.exempt.contains_client(client)) return "the client is exempt";
  for (const WaivedLimit& waived : plan.waived) {
    if (waived.limit->limit == &limit)
      return waived.by_unless ? "its 'unless' holds" : "its 'when' does not hold";
  }
  return fmt::format("{} is missing{}", limit.key_description(),
                     limit.keys ? ", unknown or has no rates" : "");
}

std::string why_rejected(const Charge& charge) {
  switch (charge.rejection) {
    case Verdict::bad_key: return "the key is missing or unknown";
    case Verdict::too_large: return "the body is too large to find the key in";
    case Verdict::bad_cost: return describe_sources(charge.cost_rule()).front() + " is not a whole number";
    default: return "the key has too many values, or cannot be read";
  }
}

void add_terms(v1::Explanation::Limit& row, const Charge& charge) {
  const Limit& limit = *charge.limit->limit;
  row.set_cost(charge.cost);
  for (const std::string& source : describe_sources(charge.cost_rule())) row.add_cost_from(source);
  if (limit.counted) {
    for (const std::string& range : describe_statuses(*limit.counted)) row.add_counted_statuses(range);
  }
  row.set_wait_seconds(to_seconds(charge.wait()));
  const RouteTerms* own = charge.route_terms;
  if (own == nullptr) return;
  if (own->cost) row.add_route_terms("cost");
  if (own->capacity) row.add_route_terms(limit.algorithm == Algorithm::token_bucket ? "burst" : "max");
  if (own->wait) row.add_route_terms("wait");
}

// Like curl, it takes a body of no stated type for a form.
void add_body(Request& request, std::vector<Header>& headers, std::string_view body, std::size_t most_bytes) {
  if (body.empty()) {
    request.body.length = parse_number<std::uint64_t>(request.value_of("Content-Length"));
    return;
  }
  request.body = {body.size() > most_bytes ? RequestBody::State::too_large : RequestBody::State::whole,
                  body.substr(0, most_bytes), body.size()};
  if (request.count_of("Content-Type") == 0)
    headers.push_back({"Content-Type", "application/x-www-form-urlencoded"});
  request.headers = headers;
}

void add_limit(v1::Explanation& out, const Ruleset& ruleset, const Plan& plan, const Route& route,
               const Limit& limit) {
  if (std::ranges::any_of(out.limits(), [&](const auto& shown) { return shown.name() == limit.name; }))
    return;
  const auto add_row = [&](Mode mode) -> v1::Explanation::Limit& {
    v1::Explanation::Limit& row = *out.add_limits();
    row.set_name(limit.name);
    row.set_algorithm(std::string(name_of(limit.algorithm, kAlgorithmNames)));
    row.set_mode(std::string(name_of(mode, kModeNames)));
    row.set_key_kind(as_utf8(limit.key_description()));
    return row;
  };
  const int rows_before = out.limits_size();
  for (const Charge& charge : plan.charges) {
    if (charge.limit->limit != &limit) continue;
    if (charge.rejection != Verdict::pass) {
      add_row(charge.mode).set_note("rejects it: " + why_rejected(charge));
    } else if (!charge.meters.empty()) {
      v1::Explanation::Limit& row = add_row(charge.mode);
      row.set_key(printable(charge.key.label()));
      for (const Meter& meter : charge.meters) row.add_windows(describe_meter(meter));
      add_terms(row, charge);
    }
  }
  if (out.limits_size() == rows_before)
    add_row(ruleset.policy().mode_of(route, limit))
        .set_note(as_utf8("skipped: " + why_skipped(ruleset, plan, route, limit)));
}

void add_reading(v1::Explanation& out, const OtherRoute& other) {
  v1::Explanation::Reading& shown = *out.add_readings();
  shown.set_method(printable(other.method));
  shown.set_path(printable(other.path));
  shown.set_route(describe_route(*other.route));
  shown.set_jwt(other.route->jwt != nullptr);
  for (std::size_t bit = 0; bit < reading::kNames.size(); ++bit) {
    if ((other.kinds >> bit & 1) != 0) shown.add_kinds(std::string(reading::kNames.at(bit)));
  }
  if (other.by_query) shown.add_kinds("query");
}

}  // namespace

Result<v1::Explanation> explain(const Ruleset& ruleset, const BanList* bans,
                                const v1::ExplainRequest& question, std::size_t most_body_bytes) {
  const auto peer = question.from().empty() ? Address::parse("192.0.2.1") : Address::parse(question.from());
  if (!peer)
    return fail("'{}' is not an address; give --from one such as 203.0.113.7", printable(question.from()));
  std::string_view target = std::string_view(question.url()).substr(0, question.url().find('#'));
  std::string_view authority = take_authority(target);

  std::vector<Header> headers;
  for (std::string_view value : question.headers()) {
    const bool has_colon = value.contains(':');
    const std::string_view name = trim(take_until(value, ':'));
    if (!has_colon || !is_token(name)) return fail("write a header as -H 'Name: value'");
    headers.push_back({name, trim(value)});
    if (equals_ignoring_case(name, "Host")) authority = trim(value);
  }
  std::string host;
  if (!is_token(question.method()) || (!authority.empty() && !normalise_host(authority, host)))
    return fail("give a method and a URL, such as GET https://example.com/login");
  const std::string_view path = take_until(target, '?');
  Request request{question.method(),
                  host,
                  path.empty() ? "/" : path,
                  target,
                  headers,
                  *peer,
                  starts_with_ignoring_case(question.url(), "https://")};
  add_body(request, headers, question.body(), most_body_bytes);
  Plan plan;
  plan_request(ruleset, bans, request, instant_now(), plan);

  v1::Explanation out;
  out.set_client(plan.client.address.without_nat64().to_string());
  out.set_client_source(std::string(
      name_of(plan.client.source, std::array<std::string_view, 3>{"peer", "forwarded", "claimed"})));
  out.set_client_unreadable(plan.client.is_unreadable);
  out.set_host(printable(host));
  std::string normalised;
  normalise_path(path, normalised);
  out.set_path(printable(normalised));
  out.set_verdict(std::string(name_of(verdict_with_budget(plan), kVerdictNames)));
  if (plan.reply != nullptr) out.set_responds(plan.reply->status);
  const auto add_limits_of = [&](const Route& route) {
    for (const std::size_t index : route.limits)
      add_limit(out, ruleset, plan, route, ruleset.policy().limits[index]);
  };
  if (const Route* route = plan.routes.own) {
    out.set_route(describe_route(*route));
    for (const BackendUrl& url : route->upstream) out.add_upstream(url.to_string());
    add_limits_of(*route);
  }
  for (const OtherRoute& other : plan.routes.others) {
    add_reading(out, other);
    add_limits_of(*other.route);
  }
  return out;
}

}  // namespace rlbpf
