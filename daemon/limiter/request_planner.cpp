#include "limiter/request_planner.hpp"

#include <algorithm>

#include "limiter/conditions.hpp"
#include "limiter/method_readings.hpp"
#include "limiter/request_cost.hpp"
#include "limiter/strictest_terms.hpp"

namespace rlbpf {
namespace {

// A browser's question before a cross-origin request. It never carries credentials.
bool is_preflight(const Request& request) {
  return request.method == "OPTIONS" && request.count_of("Origin") > 0 &&
         request.count_of("Access-Control-Request-Method") > 0 && overriding_methods(request).empty();
}

bool refuses(const Route& route) { return route.reply && route.reply->status >= 400; }

// A route that refuses guards its handler as a jwt does, so it holds under every reading.
const Reply* reply_for(const MatchedRoutes& routes) {
  if (routes.own != nullptr && routes.own->reply) return routes.own->reply.get();
  for (const OtherRoute& other : routes.others) {
    if (refuses(*other.route)) return other.route->reply.get();
  }
  return nullptr;
}

class RequestPlanner {
 public:
  RequestPlanner(const Ruleset& ruleset, const Request& request, Instant now, Plan& plan)
      : ruleset_(ruleset),
        policy_(ruleset.policy()),
        request_(request),
        now_(now),
        plan_(plan),
        facts_(request, plan.client.address, policy_.geoip.get(), now.wall) {}

  void run(const BanList* bans) {
    const MatchedRoutes& routes = plan_.routes;
    if (!policy_.enabled) return ruleset_.routes().find(request_, facts_, plan_.routes);
    const Access access = ruleset_.access(plan_.client.address);
    if (access == Access::deny) object(Verdict::denied, policy_.mode);
    if (bans != nullptr && access != Access::allow && plan_.verdict == Verdict::pass)
      plan_.banned_for = bans->time_left(plan_.client.address, now_.steady);
    if (plan_.banned_for > 0) plan_.verdict = Verdict::banned;
    if (plan_.verdict != Verdict::pass) return ruleset_.routes().find_own(request_, facts_, plan_.routes);
    const bool reads_methods = !ruleset_.methods_read().empty();
    const FormMethod form = reads_methods ? form_method_of(request_) : FormMethod::known;
    if (form == FormMethod::hidden) facts_.assume_overrides(ruleset_.methods_read());
    ruleset_.routes().find(request_, facts_, plan_.routes);
    if (routes.too_many_readings) object(Verdict::ambiguous, ruleset_.strictest_mode());
    if (routes.own != nullptr) plan_route(*routes.own, access);
    for (const OtherRoute& other : routes.others) plan_route(*other.route, access);
    if (plan_.verdict != Verdict::pass) {
      plan_.needs_body = false;
    } else if (form == FormMethod::unread && !plan_.needs_body) {
      plan_.needs_body = another_method_matters(access);
    }
  }

 private:
  // Whether a method in the form could bring the request under a further limit, jwt or refusal.
  bool another_method_matters(Access access) {
    if (const Reply* reply = reply_for(plan_.routes); reply != nullptr && reply->status >= 400) return false;
    facts_.assume_overrides(ruleset_.methods_read());
    MatchedRoutes possible;
    ruleset_.routes().find(request_, facts_, possible);
    const auto adds_guard = [&](const OtherRoute& other) {
      const Route& route = *other.route;
      return !plan_.routes.has(route) &&
             (route.jwt || refuses(route) || (access != Access::allow && !route.limits.empty()));
    };
    const auto would_apply = [&](const WaivedLimit& waived) {
      return waived.limit->conditions->test(request_, facts_, *waived.route, plan_.routes) ==
             Conditions::Result::met;
    };
    return possible.too_many_readings || std::ranges::any_of(possible.others, adds_guard) ||
           std::ranges::any_of(plan_.waived, would_apply);
  }

  bool meets_conditions(const CompiledLimit& limit, const Route& route) {
    const Conditions::Result result = limit.conditions->test(request_, facts_, route, plan_.routes);
    if (result == Conditions::Result::met) return true;
    plan_.waived.push_back({&limit, &route, result == Conditions::Result::unless});
    return false;
  }

  void object(Verdict objection, Mode mode) {
    if (mode != Mode::off) (mode == Mode::block ? plan_.verdict : plan_.overlooked) = objection;
  }

  void plan_route(const Route& route, Access access) {
    const Claims claims = route.jwt ? check_token(route) : Claims();
    if (access == Access::allow) return;
    for (std::size_t i = 0; i < route.limits.size(); ++i) {
      const CompiledLimit& compiled = ruleset_.limits()[route.limits[i]];
      const Limit& limit = *compiled.limit;
      const Address address = plan_.client.address;
      const KeySource source{request_,
                             policy_.client_of(address, limit),
                             claims,
                             route.jwt.get(),
                             &route,
                             &plan_.routes,
                             policy_.geoip.get(),
                             address};
      const Terms terms{&compiled,
                        &route,
                        policy_.mode_of(route, limit),
                        route.fail_mode.value_or(limit.fail_mode),
                        1,
                        route.terms.empty() ? nullptr : &route.terms[i]};
      if (terms.mode == Mode::off || limit.exempt.contains_client(plan_.client.address)) continue;
      if (!compiled.conditions || meets_conditions(compiled, route)) plan_limit(terms, source);
    }
  }

  bool lets_preflight_pass(const Route& route) const {
    return route.jwt && route.jwt->allow_preflight && is_preflight(request_);
  }

  Claims check_token(const Route& route) {
    const Mode mode = route.mode.value_or(policy_.mode);
    if (mode == Mode::off || lets_preflight_pass(route)) return {};
    if (const Claims* claims = facts_.claims(*route.jwt)) return *claims;
    object(Verdict::bad_token, mode);
    if (mode == Mode::block && plan_.guard == nullptr) plan_.guard = &route;
    return {};
  }

  // A limit that several routes name is charged once, on the strictest terms. True if it is still to plan.
  bool tighten_planned(const Terms& terms) {
    const auto is_same_limit = [&](const Charge& charge) { return charge.limit == terms.limit; };
    const auto planned = std::ranges::find_if(plan_.charges, is_same_limit);
    if (planned == plan_.charges.end()) return true;
    if (terms.mode < planned->mode) {
      std::erase_if(plan_.charges, is_same_limit);
      return true;
    }
    for (Charge& charge : plan_.charges) {
      if (is_same_limit(charge) && terms.mode == charge.mode) tighten(charge, terms, plan_.mixed_terms);
    }
    return false;
  }

  void plan_limit(Terms terms, const KeySource& source) {
    const Limit& limit = *terms.limit->limit;
    if (terms.limit->has_costs) {
      const std::optional<std::int64_t> cost = cost_on_arrival(terms.cost_rule(), request_);
      if (!cost) return reject(terms, Verdict::bad_cost);
      terms.cost = *cost;
    }
    if (!plan_.routes.others.empty() && !tighten_planned(terms)) return;
    limit.counts_by(KeyPart::Kind::ip) && !limit.keys ? count_address(terms, source.client)
                                                      : count_keys(terms, source);
  }

  void count_keys(const Terms& terms, const KeySource& source) {
    const Limit& limit = *terms.limit->limit;
    FoundKeys found = find_keys(limit.key, source);
    plan_.needs_body |= found.needs_body;
    if (found.needs_body) return;
    if (found.too_large) return reject(terms, Verdict::too_large);
    if (found.too_many) return reject(terms, Verdict::ambiguous);
    if (found.missing && limit.missing_key == MissingKey::ip) count_address(terms, source.client);
    if (found.missing && limit.missing_key == MissingKey::reject && !lets_preflight_pass(*terms.route))
      reject(terms, Verdict::bad_key);
    if (limit.keys) return count_listed_keys(terms, found.keys);
    for (FoundKey& each : found.keys) count(terms, std::move(each.key), nullptr);
  }

  void count_listed_keys(const Terms& terms, std::span<FoundKey> keys) {
    const Limit& limit = *terms.limit->limit;
    absl::InlinedVector<const KeyDirectory::Entry*, 2> entries;
    for (const FoundKey& each : keys) entries.push_back(look_up(*limit.keys, each.key, request_, now_.wall));
    const bool any_known = std::ranges::count(entries, nullptr) < std::ssize(entries);
    for (std::size_t i = 0; i < keys.size(); ++i) {
      if (entries[i] == nullptr && keys[i].is_alternative && any_known) continue;
      if (entries[i] != nullptr || limit.unknown_keys == UnknownKeys::use_default) {
        count(terms, std::move(keys[i].key), entries[i]);
      } else if (limit.unknown_keys == UnknownKeys::reject) {
        return reject(terms, Verdict::bad_key);
      }
    }
  }

  void count_address(const Terms& terms, const Prefix& client) {
    plan_.charges.emplace_back(terms, terms.limit->meters_on(terms.route_terms)).key.address = client;
  }

  void count(Terms terms, Key key, const KeyDirectory::Entry* entry) {
    const std::span<const Meter> meters =
        entry != nullptr ? terms.limit->meters_for(key, entry) : terms.limit->meters_on(terms.route_terms);
    // A key's own plan may be smaller than the reserve.
    if (entry != nullptr && terms.cost_rule().is_from_response()) {
      for (const Meter& meter : meters) terms.cost = std::min(terms.cost, meter.capacity);
    }
    const auto has_same_id = [&](const Charge& other) {
      return other.limit == terms.limit && other.key.id == key.id;
    };
    if (key.id.empty() || std::ranges::none_of(plan_.charges, has_same_id))
      plan_.charges.emplace_back(terms, meters).key = std::move(key);
  }

  void reject(const Terms& terms, Verdict rejection) { plan_.charges.push_back({terms, {}, rejection}); }

  const Ruleset& ruleset_;
  const Policy& policy_;
  const Request& request_;
  const Instant now_;
  Plan& plan_;
  RequestFacts facts_;
};

}  // namespace

void plan_request(const Ruleset& ruleset, const BanList* bans, const Request& request, Instant now,
                  Plan& out) {
  out.charges.clear();
  out.waived.clear();
  out.mixed_terms.clear();
  out.verdict = out.overlooked = Verdict::pass;
  out.guard = nullptr;
  out.banned_for = 0;
  out.needs_body = false;
  out.client = ruleset.clients().find(request);
  RequestPlanner(ruleset, request, now, out).run(bans);
  out.reply = reply_for(out.routes);
}

}  // namespace rlbpf
