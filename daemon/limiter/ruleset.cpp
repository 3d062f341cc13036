#include "limiter/ruleset.hpp"

#include <unordered_map>

#include "policy/key_directory.hpp"

namespace rlbpf {

Ruleset::Ruleset(std::shared_ptr<const Policy> policy, const KeyTable& table, Nanos applied_at,
                 const Ruleset* previous)
    : policy_(std::move(policy)),
      router_(policy_->routes),
      clients_(policy_->client_ip),
      access_(policy_->access_entries()),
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
        .counters = before != nullptr ? before->counters : std::make_shared<LimitCounters>()});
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
}

}  // namespace rlbpf
