#include "limiter/ruleset.hpp"

#include <set>
#include <unordered_map>

#include "base/text.hpp"
#include "limiter/conditions.hpp"
#include "policy/key_directory.hpp"

namespace rlbpf {

namespace {

// Visits the match of every route and of every limit's conditions.
template <typename Visit>
void for_each_match_in(const Policy& policy, Visit visit) {
  for (const Route& route : policy.routes) visit(route.match);
  for (const Limit& limit : policy.limits) {
    std::ranges::for_each(limit.when, visit);
    std::ranges::for_each(limit.unless, visit);
  }
}

bool reads_scheme_in(const Policy& policy) {
  bool reads = std::ranges::any_of(policy.routes, [](const Route& route) { return route.reply != nullptr; });
  for_each_match_in(policy, [&](const RouteMatch& match) { reads |= match.is_https.has_value(); });
  return reads;
}

std::vector<std::string> methods_read_by(const Policy& policy) {
  const auto reads_method = [](const Route& route) { return (route.path_readings & reading::kMethod) != 0; };
  std::set<std::string> names;
  for_each_match_in(
      policy, [&](const RouteMatch& match) { names.insert(match.methods.begin(), match.methods.end()); });
  if (names.empty() || std::ranges::none_of(policy.routes, reads_method)) return {};
  // This stands for every method that the policy does not name.
  if (names.erase("POST") > 0) names.insert("OTHER");
  return {names.begin(), names.end()};
}

void add_conditions(const Policy& policy, std::vector<CompiledLimit>& limits) {
  std::vector<ReadingKinds> kinds(limits.size());
  for (const Route& route : policy.routes) {
    for (const std::size_t index : route.limits) kinds[index] |= route.path_readings;
  }
  for (std::size_t i = 0; i < limits.size(); ++i) {
    const Limit& limit = policy.limits[i];
    if (!limit.when.empty() || !limit.unless.empty())
      limits[i].conditions = std::make_shared<const Conditions>(limit, kinds[i]);
  }
}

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
  for_each_match_in(policy, [&](const RouteMatch& match) {
    for (const HeaderTest& test : match.headers) add(test.name);
    if (!match.content_types.empty()) add("Content-Type");
  });
  for (const Route& route : policy.routes) {
    if (route.jwt) add(route.jwt->header_name);
    for (const RouteTerms& terms : route.terms) add_cost(terms.cost.value_or(Cost()));
  }
  return {names.begin(), names.end()};
}

Mode strictest_mode_in(const Policy& policy) {
  Mode mode = Mode::off;
  for (const Route& route : policy.routes) {
    if (!route.match.domains.empty()) continue;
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

bool is_known_late(const Cost& cost) {
  return cost.is_from_response() || cost.source == Cost::Source::request_bytes;
}

// Marks every meter of the limit, since routes and plans share its counters, whichever of them brings
// refunds.
void mark_as_settled_later(CompiledLimit& compiled) {
  const auto mark = [](std::vector<Meter>& meters) {
    for (Meter& meter : meters) meter.settles_later = true;
  };
  mark(compiled.meters);
  std::ranges::for_each(compiled.meters_by_plan, mark);
  for (auto& [terms, meters] : compiled.meters_by_route) mark(meters);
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
      methods_read_(methods_read_by(*policy_)),
      strictest_mode_(strictest_mode_in(*policy_)),
      reads_scheme_(reads_scheme_in(*policy_)),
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
  std::vector<bool> has_late_route(limits_.size());
  for (const Route& route : policy_->routes) {
    for (std::size_t i = 0; i < route.terms.size(); ++i) {
      const RouteTerms& terms = route.terms[i];
      add_route_terms(limits_[route.limits[i]], terms);
      if (terms.cost && is_known_late(*terms.cost)) has_late_route[route.limits[i]] = true;
    }
  }
  for (std::size_t i = 0; i < limits_.size(); ++i) {
    const Limit& limit = *limits_[i].limit;
    if (has_late_route[i] || limit.counted || is_known_late(limit.cost)) mark_as_settled_later(limits_[i]);
  }
  std::ranges::for_each(limits_, set_headroom);
  add_conditions(*policy_, limits_);
}

}  // namespace rlbpf
