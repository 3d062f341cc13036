#include "control/explain.hpp"

#include <cmath>

#include "base/text.hpp"
#include "control/messages.hpp"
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
  return fmt::format("{} is missing{}", limit.key_description(),
                     limit.keys ? ", unknown or has no rates" : "");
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
      add_row(charge.mode)
          .set_note(charge.rejection == Verdict::bad_key ? "rejects it: the key is missing or unknown"
                                                         : "rejects it: the key has too many values");
    } else if (!charge.meters.empty()) {
      v1::Explanation::Limit& row = add_row(charge.mode);
      row.set_key(printable(charge.key.label()));
      for (const Meter& meter : charge.meters) row.add_windows(describe_meter(meter));
    }
  }
  if (out.limits_size() == rows_before)
    add_row(ruleset.policy().mode_of(route, limit))
        .set_note(as_utf8("skipped: " + why_skipped(ruleset, plan, route, limit)));
}

std::string describe_route(const Route& route) {
  return as_utf8(fmt::format("{} at {}", route.origin.field.empty() ? "spec.exclude" : route.origin.field,
                             route.origin.to_string()));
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
}

}  // namespace

std::string describe_meter(const Meter& meter) {
  if (meter.algorithm == Algorithm::concurrency) return fmt::format("{} in flight", meter.capacity);
  if (meter.algorithm != Algorithm::token_bucket)
    return Rate{static_cast<double>(meter.capacity), meter.period}.to_string();
  // The interval is cut to whole nanoseconds.
  const double count = static_cast<double>(meter.period) / static_cast<double>(meter.interval);
  return fmt::format(
      "{}, burst {}",
      Rate{count < 1000 ? std::round(count * 1000) / 1000 : std::floor(count), meter.period}.to_string(),
      meter.capacity);
}

Result<v1::Explanation> explain(const Ruleset& ruleset, const BanList* bans,
                                const v1::ExplainRequest& question) {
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
  Plan plan;
  plan_request(ruleset, bans,
               {question.method(), host, path.empty() ? "/" : path, target, headers, *peer,
                starts_with_ignoring_case(question.url(), "https://")},
               instant_now(), plan);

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
