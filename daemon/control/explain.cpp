#include "control/explain.hpp"

#include <cmath>

#include "base/text.hpp"
#include "control/messages.hpp"
#include "limiter/decision.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

// Of a request that its budgets allow.
Verdict verdict_with_budget(const Decision& decision) {
  for (const Step& step : decision.steps()) {
    if (decision.verdict() == Verdict::pass && step.enforced() && step.objection != Verdict::pass)
      return step.objection;
  }
  return decision.verdict();
}

std::string why_skipped(const Ruleset& ruleset, const Decision& decision, const Route& route,
                        const Limit& limit) {
  const Address client = decision.client().address;
  if (!ruleset.policy().enabled) return "the policy is not enabled";
  if (ruleset.access(client) == Access::allow) return "the client is on the allow list";
  if (decision.verdict() == Verdict::denied || decision.verdict() == Verdict::banned)
    return "the client is refused first";
  if (ruleset.policy().mode_of(route, limit) == Mode::off) return "its mode is off";
  if (limit.exempt.contains(client)) return "the client is exempt";
  return fmt::format("{} is missing{}", limit.key_description(),
                     limit.keys ? ", unknown or has no rates" : "");
}

void add_limit(v1::Explanation& out, const Ruleset& ruleset, const Decision& decision, const Route& route,
               const Limit& limit) {
  v1::Explanation::Limit blank;
  blank.set_name(limit.name);
  blank.set_algorithm(std::string(name_of(limit.algorithm, kAlgorithmNames)));
  blank.set_mode(std::string(name_of(ruleset.policy().mode_of(route, limit), kModeNames)));
  blank.set_key_kind(as_utf8(limit.key_description()));
  const Step* previous = nullptr;
  for (const Step& step : decision.steps()) {
    if (step.limit->limit != &limit) continue;
    if (previous == nullptr || previous->key != step.key || previous->objection != step.objection)
      *out.add_limits() = blank;
    v1::Explanation::Limit& shown = *out.mutable_limits()->rbegin();
    if (step.objection == Verdict::pass) {
      shown.set_key(printable(decision.keys()[step.key].label()));
      shown.add_windows(describe_meter(step.counter.meter));
    } else {
      shown.set_note(step.objection == Verdict::bad_key ? "rejects it: the key is missing or unknown"
                                                        : "rejects it: the key has too many values");
    }
    previous = &step;
  }
  if (previous != nullptr) return;
  blank.set_note(as_utf8("skipped: " + why_skipped(ruleset, decision, route, limit)));
  *out.add_limits() = std::move(blank);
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
  PathReadings path;
  if (!is_token(question.method()) || (!authority.empty() && !normalise_host(authority, host)))
    return fail("give a method and a URL, such as GET https://example.com/login");
  path.read(take_until(target, '?'));

  KeyTable unused(1);
  Decision decision(unused, nullptr, bans);
  decision.plan(ruleset, {question.method(), host, path.resolved, target, headers, *peer, path.literal},
                instant_now());

  v1::Explanation out;
  out.set_client(decision.client().address.to_string());
  out.set_client_source(std::string(
      name_of(decision.client().source, std::array<std::string_view, 3>{"peer", "forwarded", "claimed"})));
  out.set_host(printable(host));
  out.set_path(printable(path.resolved));
  out.set_verdict(std::string(name_of(verdict_with_budget(decision), kVerdictNames)));
  if (const Route* route = decision.route()) {
    out.set_route(
        as_utf8(fmt::format("{} at {}", route->origin.field.empty() ? "spec.exclude" : route->origin.field,
                            route->origin.to_string())));
    for (const BackendUrl& url : route->upstream) out.add_upstream(url.to_string());
    for (const std::size_t index : route->limits)
      add_limit(out, ruleset, decision, *route, ruleset.policy().limits[index]);
  }
  if (const Route* second = decision.second_route()) {
    for (const std::size_t index : second->limits) {
      if (std::ranges::count(decision.route()->limits, index) == 0)
        add_limit(out, ruleset, decision, *second, ruleset.policy().limits[index]);
    }
  }
  return out;
}

}  // namespace rlbpf
