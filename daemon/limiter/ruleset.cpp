#include "limiter/ruleset.hpp"

#include <set>
#include <unordered_map>

#include "base/text.hpp"
#include "policy/key_directory.hpp"

namespace rlbpf {

namespace {

std::vector<std::string> headers_read_by(const Policy& policy) {
  std::set<std::string> names;
  const auto add = [&](const std::string& name) {
    if (!std::ranges::all_of(name, is_alphanumeric)) names.insert(lowered(name));
  };
  const auto add_cost = [&](const Cost& cost) {
    if (cost.source == Cost::Source::header) add(cost.names.front());
  };
  for (const Limit& limit : policy.limits) {
    for (const KeyPart& part : limit.key) {
      if (part.kind == KeyPart::Kind::header) add(part.name);
    }
    add_cost(limit.cost);
  }
  for (const Route& route : policy.routes) {
    for (const HeaderTest& test : route.match.headers) add(test.name);
    if (!route.match.content_types.empty()) add("Content-Type");
    if (route.jwt) add(route.jwt->header_name);
    for (const RouteTerms& terms : route.terms) add_cost(terms.cost.value_or(Cost()));
  }
  return {names.begin(), names.end()};
}

Mode strictest_mode_in(const Policy& policy) {
  Mode mode = Mode::off;
  for (const Route& route : policy.routes) {
    if (route.reply && route.reply->status >= 400) return Mode::block;
    if (route.jwt) mode = std::min(mode, route.mode.value_or(policy.mode));
    for (const std::size_t index : route.limits)
      mode = std::min(mode, policy.mode_of(route, policy.limits[index]));
  }
  return mode;
}

void add_route_terms(CompiledLimit& compiled, const RouteTerms& terms) {
  compiled.has_costs |= terms.cost.has_value();
  if (!terms.capacity && !terms.wait) return;
  const Limit& limit = *compiled.limit;
  for (std::size_t i = 0; i < limit.windows.size(); ++i)
    compiled.meters_by_route[&terms].push_back(
        Meter::of(limit, limit.windows, i, compiled.meters[i].applied_at, terms));
}

// A route with a small capacity must not forget what one with a larger has counted.
void set_headroom(CompiledLimit& compiled) {
  for (std::size_t i = 0; i < compiled.meters.size() && !compiled.meters_by_route.empty(); ++i) {
    std::vector<Meter*> uses{&compiled.meters[i]};
    for (auto& [terms, meters] : compiled.meters_by_route) uses.push_back(&meters[i]);
    const auto [least, most] = std::ranges::minmax(uses, {}, &Meter::capacity);
    for (Meter* meter : uses) {
      meter->headroom = most->capacity - meter->capacity;
      meter->varies_by_route = least->capacity != most->capacity;
    }
  }
}

}  // namespace

const std::vector<Meter>& CompiledLimit::meters_for(Key& key, const KeyDirectory::Entry* entry) const {
  if (entry == nullptr) return meters;
  key.id = limit->keys->id_of(*entry);
  return meters_by_plan[entry->plan];
}

Ruleset::Ruleset(std::shared_ptr<const Policy> policy, const KeyTable& table, Nanos applied_at,
                 const Ruleset* previous)
    : policy_(std::move(policy)),
      routes_(policy_->routes),
      clients_(policy_->client_ip),
      access_(policy_->access_entries()),
      headers_read_(headers_read_by(*policy_)),
      strictest_mode_(strictest_mode_in(*policy_)),
      reads_scheme_(std::ranges::any_of(
          policy_->routes,
          [](const Route& route) { return route.reply || route.match.is_https.has_value(); })),
      applied_at_(applied_at) {
  std::unordered_map<std::string_view, const CompiledLimit*> earlier;
  if (previous != nullptr) {
    for (const CompiledLimit& compiled : previous->limits_) earlier[compiled.limit->name] = &compiled;
  }
  for (const Limit& limit : policy_->limits) {
    const CompiledLimit* before = earlier[limit.name];
    CompiledLimit& compiled = limits_.emplace_back(CompiledLimit{
        .limit = &limit,
        .identity = table.hash(fmt::format("{} {} {}", limit.name, name_of(limit.algorithm, kAlgorithmNames),
                                           limit.key_description())),
        .counters = before != nullptr ? before->counters : std::make_shared<LimitCounters>(),
        .has_costs = limit.counted || limit.cost.source != Cost::Source::fixed || limit.cost.amount != 1});
    for (std::size_t i = 0; i < limit.windows.size(); ++i) {
      Meter meter = Meter::of(limit, limit.windows, i, applied_at);
      if (before != nullptr && i < before->meters.size() && before->meters[i].interval == meter.interval) {
        meter.applied_at = before->meters[i].applied_at;
      }
      compiled.meters.push_back(meter);
    }
    if (!limit.keys) continue;
    for (const std::vector<Window>& plan : limit.keys->plans()) {
      std::vector<Meter>& meters = compiled.meters_by_plan.emplace_back();
      for (std::size_t i = 0; i < plan.size(); ++i) meters.push_back(Meter::of(limit, plan, i, applied_at));
    }
  }
  for (const Route& route : policy_->routes) {
    for (std::size_t i = 0; i < route.terms.size(); ++i)
      add_route_terms(limits_[route.limits[i]], route.terms[i]);
  }
  std::ranges::for_each(limits_, set_headroom);
}

}  // namespace rlbpf
