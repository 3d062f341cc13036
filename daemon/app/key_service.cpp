#include <future>

#include "app/control_service.hpp"
#include "app/gateway.hpp"
#include "base/text.hpp"
#include "control/explain.hpp"
#include "control/wording.hpp"
#include "policy/key_directory.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

constexpr const char* kRedisIsDown = "Redis did not answer; see 'rlbpf status', and try again once it is up";

// One key of one limit, as a request with it would find it.
struct NamedKey {
  std::shared_ptr<const Ruleset> ruleset;
  const Limit* limit = nullptr;
  const CompiledLimit* compiled = nullptr;
  std::string label;
  std::vector<SharedQuestion> counters;
};

Result<Key> read_key(const Policy& policy, const Limit& limit, const std::string& text) {
  const auto prefix = Prefix::parse(text);
  const bool by_address = limit.counts_by(KeyPart::Kind::ip);
  if (by_address && !prefix && !limit.keys)
    return fail("{} counts by address, and {}", limit.name, prefix.error());
  if (prefix && (by_address || limit.missing_key == MissingKey::ip))
    return Key{.address = policy.client_of(prefix->first, limit)};
  if (limit.counts_by(KeyPart::Kind::global)) return Key{"global"};
  return Key{limit.normalise_key(text), std::ranges::any_of(limit.key, &KeyPart::is_secret)};
}

Result<NamedKey> find_key(Gateway& gateway, const std::string& limit_name, const std::string& text) {
  NamedKey named{gateway.enforcer->ruleset()};
  const std::vector<CompiledLimit>& limits = named.ruleset->limits();
  const auto compiled =
      std::ranges::find(limits, limit_name, [](const CompiledLimit& each) { return each.limit->name; });
  if (compiled == limits.end()) {
    std::vector<std::string_view> names;
    names.reserve(limits.size());
    for (const CompiledLimit& each : limits) names.emplace_back(each.limit->name);
    return fail("the policy has no limit '{}'; {}", printable(limit_name), suggest(limit_name, names));
  }
  const Limit& limit = *(named.limit = compiled->limit);
  named.compiled = &*compiled;
  auto key = read_key(named.ruleset->policy(), limit, text);
  RLBPF_CHECK(key);

  const KeyDirectory::Entry* entry = nullptr;
  if (limit.keys) {
    entry = limit.keys->find(key->value(), wall_now());
    if (entry == nullptr) entry = limit.keys->find(text, wall_now());
    if (entry == nullptr) entry = limit.keys->find_by_id(text);
    if (entry == nullptr && limit.unknown_keys != UnknownKeys::use_default)
      return fail("the keys file of {} has no such active key; give its value or its id", limit.name);
  }
  for (const Meter& meter : compiled->meters_for(*key, entry)) {
    named.counters.push_back({.key = compiled->counter(key->hash(gateway.keys), meter),
                              .name = compiled->shared_name(*key),
                              .charges = false});
  }
  named.label = key->label();
  return named;
}

bool is_shared(const Gateway& gateway, const NamedKey& key) {
  return gateway.fleet && key.limit->sync != Sync::local;
}

v1::KeyBudget::Window& add_window(v1::KeyBudget& budget, const Meter& meter, const Outcome& outcome) {
  const std::int64_t at_once = meter.capacity - meter.queue;
  v1::KeyBudget::Window& window = *budget.add_windows();
  window.set_rate(describe_meter(meter));
  window.set_limit(at_once);
  window.set_used(std::max<std::int64_t>(0, outcome.count));
  window.set_remaining(std::max<std::int64_t>(0, at_once - outcome.count));
  window.set_reset_seconds(divide_up(outcome.reset_after, kSecond));
  return window;
}

// Only a limit with one window can have a route's own burst or max.
void add_route_windows(v1::KeyBudget& budget, const NamedKey& key, const Outcome& outcome) {
  for (const Route& route : key.ruleset->policy().routes) {
    for (const RouteTerms& terms : route.terms) {
      if (terms.capacity && key.compiled->meters_by_route.contains(&terms))
        add_window(budget, key.compiled->meters_on(&terms).front(), outcome).set_route(describe_route(route));
    }
  }
}

Result<v1::KeyBudget> budget_of(Gateway& gateway, const NamedKey& key) {
  v1::KeyBudget budget;
  budget.set_limit(key.limit->name);
  budget.set_key(printable(key.label));
  budget.set_shared(is_shared(gateway, key));
  for (SharedQuestion counter : key.counters) {
    const Meter meter = counter.key.meter;
    // Some route may have counted beyond the limit's own capacity.
    counter.key.meter.capacity += std::exchange(counter.key.meter.headroom, 0);
    std::optional<Outcome> outcome =
        gateway.keys.peek(counter.key.fingerprint, counter.key.meter, instant_now());
    if (budget.shared()) {
      const auto answer = std::make_shared<std::promise<std::optional<Outcome>>>();
      gateway.fleet->ask(counter, steady_now(),
                         [answer](std::optional<Outcome> found) { answer->set_value(found); });
      outcome = answer->get_future().get();
    }
    if (!outcome) return fail(kRedisIsDown);
    if (budget.shared()) outcome->count += gateway.fleet->unreported(counter.key, steady_now());
    add_window(budget, meter, *outcome);
    add_route_windows(budget, key, *outcome);
  }
  return budget;
}

}  // namespace

Result<v1::KeyBudget> ControlService::call(const v1::GetKeyRequest& request) {
  const auto key = find_key(gateway_, request.limit(), request.key());
  RLBPF_CHECK(key);
  return budget_of(gateway_, *key);
}

Result<v1::KeyBudget> ControlService::call(const v1::ResetKeyRequest& request) {
  const auto key = find_key(gateway_, request.limit(), request.key());
  RLBPF_CHECK(key);
  if (key->limit->algorithm == Algorithm::concurrency)
    return fail("{} counts requests in flight, which free their places as they end", key->limit->name);
  for (const SharedQuestion& counter : key->counters) gateway_.keys.erase(counter.key.fingerprint);
  for (const SharedQuestion& counter : key->counters) {
    if (is_shared(gateway_, *key) && !gateway_.fleet->erase(counter)) return fail(kRedisIsDown);
  }
  log::info("reset the key {} of {}", printable(key->label), key->limit->name);
  return budget_of(gateway_, *key);
}

Result<v1::Explanation> ControlService::call(const v1::ExplainRequest& request) {
  return explain(*gateway_.enforcer->ruleset(), &gateway_.services.bans, request,
                 gateway_.services.bounds.keyed_body_bytes());
}

}  // namespace rlbpf
