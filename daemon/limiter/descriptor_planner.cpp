#include "limiter/descriptor_planner.hpp"

#include <algorithm>

#include "policy/bounds.hpp"

namespace rlbpf {
namespace {

// As Envoy names the client.
constexpr std::string_view kClientEntry = "remote_address";

std::optional<Address> client_in(const CallDescriptor& descriptor) {
  const auto entry = std::ranges::find(descriptor.entries, kClientEntry, &DescriptorEntry::key);
  return entry == descriptor.entries.end() ? std::nullopt : Address::parse(entry->value);
}

bool is_of_address(const KeyPart& part) {
  return part.kind == KeyPart::Kind::ip || part.kind == KeyPart::Kind::asn ||
         part.kind == KeyPart::Kind::country;
}

const Route* route_of(const Policy& policy, std::string_view domain) {
  const auto route = std::ranges::find_if(
      policy.routes, [&](const Route& each) { return std::ranges::count(each.match.domains, domain) > 0; });
  return route == policy.routes.end() ? nullptr : &*route;
}

class CallPlanner {
 public:
  CallPlanner(const Ruleset& ruleset, const DescriptorCall& call, Instant now, DescriptorPlan& plan)
      : ruleset_(ruleset), policy_(ruleset.policy()), call_(call), now_(now), plan_(plan) {}

  void run(const BanList* bans) {
    for (const CallDescriptor& descriptor : call_.descriptors) {
      plan_.is_negative.push_back(descriptor.is_negative);
      if (!plan_.client) plan_.client = client_in(descriptor);
    }
    if (!policy_.enabled || (plan_.client && is_settled_by_address(*plan_.client, bans))) return;
    if (const auto domain = policy_.domains.find(call_.domain); domain != policy_.domains.end())
      return plan_domain(*domain->second);
    if (const Route* route = route_of(policy_, call_.domain)) plan_route(*route);
  }

 private:
  bool is_settled_by_address(Address client, const BanList* bans) {
    const Access access = ruleset_.access(client);
    if (access == Access::allow) return true;
    if (access == Access::deny && policy_.mode == Mode::block) {
      plan_.verdict = Verdict::denied;
    } else if (bans != nullptr && bans->time_left(client, now_.steady) > 0) {
      plan_.verdict = Verdict::banned;
    }
    return plan_.verdict != Verdict::pass;
  }

  std::int64_t hits_of(std::size_t descriptor, std::int64_t each = 1) const {
    const std::uint64_t hits = call_.descriptors[descriptor].hits.value_or(std::max(1U, call_.hits));
    return each > 0 && hits > static_cast<std::uint64_t>(bounds::kCost / each)
               ? bounds::kCost
               : static_cast<std::int64_t>(hits) * each;
  }

  // Negative hits are given back first. The charge of nothing that follows reads what is left.
  void add(Terms terms, std::span<const Meter> meters, Key key, std::size_t descriptor) {
    if (plan_.is_negative[descriptor]) {
      plan_.refunds.emplace_back(terms, meters).key = key;
      terms.cost = 0;
    }
    plan_.charges.emplace_back(terms, meters).key = std::move(key);
    plan_.descriptor_of.push_back(descriptor);
  }

  void plan_domain(const DescriptorDomain& domain) {
    const std::size_t count = call_.descriptors.size();
    std::vector<const DescriptorRule*>& rules = plan_.rules;
    absl::InlinedVector<std::string, 4> keys(count);
    absl::InlinedVector<std::string_view, 4> replaced;
    plan_.overrides.reserve(count);
    for (std::size_t i = 0; i < count; ++i) {
      rules[i] = domain.find(call_.descriptors[i].entries, keys[i]);
      if (rules[i] != nullptr && !call_.descriptors[i].rate)
        replaced.insert(replaced.end(), rules[i]->replaces.begin(), rules[i]->replaces.end());
    }
    for (std::size_t i = 0; i < count; ++i) {
      const DescriptorRule* rule = std::exchange(rules[i], nullptr);
      if (const std::optional<Rate>& rate = call_.descriptors[i].rate) {
        plan_override(rule != nullptr && rule->limit ? *rule->limit : domain.override_limit(), *rate,
                      std::move(keys[i]), i);
      } else if (rule != nullptr && std::ranges::count(replaced, rule->name) == 0) {
        rules[i] = rule;
        plan_rule(*rule, std::move(keys[i]), i);
      }
    }
  }

  void plan_rule(const DescriptorRule& rule, std::string key, std::size_t descriptor) {
    if (!rule.limit) {
      plan_.statuses[descriptor].kind = DescriptorStatus::Kind::unlimited;
      return;
    }
    const CompiledLimit& limit = ruleset_.limits()[*rule.limit];
    plan_alone(limit, limit.meters, std::max(policy_.mode, limit.limit->mode.value_or(Mode::block)),
               std::move(key), descriptor);
  }

  // With the configured unit it goes on with the configured rate's count.
  void plan_override(std::size_t index, Rate rate, std::string key, std::size_t descriptor) {
    const CompiledLimit& limit = ruleset_.limits()[index];
    const Window window{rate, static_cast<std::uint64_t>(rate.count)};
    const Meter& meter =
        plan_.overrides.emplace_back(Meter::of(*limit.limit, {&window, 1}, 0, ruleset_.applied_at()));
    plan_alone(limit, {&meter, 1}, policy_.mode, std::move(key), descriptor);
  }

  // Each descriptor of an Envoy file is charged, whatever becomes of the others.
  void plan_alone(const CompiledLimit& limit, std::span<const Meter> meters, Mode mode, std::string key,
                  std::size_t descriptor) {
    if (mode == Mode::off) return;
    const Terms terms{&limit, nullptr, mode, limit.limit->fail_mode, hits_of(descriptor)};
    if (meters.front().capacity == 0) return plan_closed(terms, meters.front(), descriptor);
    plan_.groups.push_back({plan_.charges.size(), 1});
    add(terms, meters, {.text = std::move(key), .secret = true}, descriptor);
  }

  // A count of 0 refuses every hit, and needs no counter.
  void plan_closed(const Terms& terms, const Meter& meter, std::size_t descriptor) {
    const bool objects = terms.cost > 0 && !plan_.is_negative[descriptor];
    const bool is_over = objects && terms.mode == Mode::block;
    LimitCounters& counters = *terms.limit->counters;
    ++(is_over ? counters.limited : counters.allowed);
    if (objects && !is_over) ++(terms.mode == Mode::detect ? counters.detected : counters.shadowed);
    plan_.statuses[descriptor] = {.kind = DescriptorStatus::Kind::counted,
                                  .is_over = is_over,
                                  .period = meter.period,
                                  .reset_after = meter.period - now_.wall % meter.period};
  }

  void plan_route(const Route& route) {
    for (std::size_t i = 0; i < route.limits.size(); ++i) {
      const CompiledLimit& compiled = ruleset_.limits()[route.limits[i]];
      const Limit& limit = *compiled.limit;
      const Terms terms{&compiled,
                        &route,
                        policy_.mode_of(route, limit),
                        route.fail_mode.value_or(limit.fail_mode),
                        1,
                        route.terms.empty() ? nullptr : &route.terms[i]};
      if (terms.mode != Mode::off && !(plan_.client && limit.exempt.contains_client(*plan_.client)))
        plan_limit(terms);
    }
    plan_.groups.push_back({0, plan_.charges.size()});
  }

  void plan_limit(const Terms& terms) {
    const Limit& limit = *terms.limit->limit;
    bool has_key = false;
    for (std::size_t i = 0; i < call_.descriptors.size(); ++i) {
      for (FoundKey& found : keys_in(call_.descriptors[i], limit).keys) {
        has_key = true;
        count(terms, std::move(found.key), i);
      }
    }
    if (has_key || call_.descriptors.empty()) return;
    if (limit.missing_key == MissingKey::reject) reject(terms, 0);
    if (limit.missing_key == MissingKey::ip && plan_.client)
      add_priced(terms, terms.limit->meters_on(terms.route_terms),
                 {.address = policy_.client_of(*plan_.client, limit)}, 0);
  }

  // A key of the address alone belongs to the descriptor that names the address.
  FoundKeys keys_in(const CallDescriptor& descriptor, const Limit& limit) const {
    const bool names_entry = std::ranges::count(limit.key, KeyPart::Kind::descriptor, &KeyPart::kind) > 0;
    if (std::ranges::any_of(limit.key, is_of_address) &&
        !(names_entry ? plan_.client : client_in(descriptor)))
      return {};
    absl::InlinedVector<Header, 8> entries;
    for (const DescriptorEntry& entry : descriptor.entries) entries.push_back({entry.key, entry.value});
    const Request request{.headers = entries};
    const Address client = plan_.client.value_or(Address());
    const Claims claims;
    return find_keys(limit.key, {.request = request,
                                 .client = policy_.client_of(client, limit),
                                 .claims = claims,
                                 .geoip = policy_.geoip.get(),
                                 .address = client});
  }

  void count(const Terms& terms, Key key, std::size_t descriptor) {
    const Limit& limit = *terms.limit->limit;
    const KeyDirectory::Entry* entry = limit.keys ? limit.keys->find(key.value(), now_.wall) : nullptr;
    if (limit.keys && entry == nullptr && limit.unknown_keys != UnknownKeys::use_default) {
      if (limit.unknown_keys == UnknownKeys::reject) reject(terms, descriptor);
      return;
    }
    const std::span<const Meter> meters =
        entry != nullptr ? terms.limit->meters_for(key, entry) : terms.limit->meters_on(terms.route_terms);
    const auto is_same = [&](const Charge& other) { return other.limit == terms.limit && other.key == key; };
    if (std::ranges::none_of(plan_.charges, is_same)) add_priced(terms, meters, std::move(key), descriptor);
  }

  void add_priced(Terms terms, std::span<const Meter> meters, Key key, std::size_t descriptor) {
    terms.cost = hits_of(descriptor, terms.cost_rule().amount);
    add(terms, meters, std::move(key), descriptor);
  }

  void reject(const Terms& terms, std::size_t descriptor) {
    plan_.charges.push_back({terms, {}, Verdict::bad_key});
    plan_.descriptor_of.push_back(descriptor);
  }

  const Ruleset& ruleset_;
  const Policy& policy_;
  const DescriptorCall& call_;
  const Instant now_;
  DescriptorPlan& plan_;
};

}  // namespace

void plan_call(const Ruleset& ruleset, const BanList* bans, const DescriptorCall& call, Instant now,
               DescriptorPlan& out) {
  out.client.reset();
  out.verdict = Verdict::pass;
  out.charges.clear();
  out.descriptor_of.clear();
  out.groups.clear();
  out.refunds.clear();
  out.overrides.clear();
  out.is_negative.clear();
  out.statuses.assign(call.descriptors.size(), {});
  out.rules.assign(call.descriptors.size(), nullptr);
  CallPlanner(ruleset, call, now, out).run(bans);
}

}  // namespace rlbpf
