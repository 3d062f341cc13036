#include <algorithm>
#include <bit>
#include <unordered_map>

#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

using LimitIndexes = std::unordered_map<std::string_view, std::size_t>;

void read_route_limits(const Value& names, const LimitIndexes& known, const Policy& policy, Route& route) {
  std::vector<std::size_t>& indexes = route.limits;
  for (const Value& item : names.items()) {
    const auto name = item.is_map() ? item["name"].required().text() : item.text();
    if (!name || names.diagnostics().saturated()) continue;
    const auto found = known.find(*name);
    if (found == known.end()) {
      std::vector<std::string_view> candidates;
      candidates.reserve(policy.limits.size());
      for (const Limit& limit : policy.limits) candidates.emplace_back(limit.name);
      item.error(fmt::format("unknown limit '{}'; {}", printable(*name), suggest(*name, candidates)));
    } else if (std::ranges::count(indexes, found->second) > 0) {
      item.error(fmt::format("'{}' is listed twice", *name));
    } else if (indexes.size() == bounds::kLimitsOnRoute) {
      item.error(fmt::format("more than the limit of {} limits on a route", bounds::kLimitsOnRoute));
    } else {
      if (item.is_map()) {
        route.terms.resize(indexes.size());
        route.terms.push_back(read_route_terms(item, policy.limits[found->second]));
      }
      indexes.push_back(found->second);
    }
  }
  if (!route.terms.empty()) route.terms.resize(indexes.size());
}

bool tests_claims(const RouteMatch& match) { return !match.claims.empty(); }

bool names_segment(const RouteMatch& match, const std::string& name) {
  return match.path_kind == RouteMatch::PathKind::pattern &&
         std::ranges::any_of(
             match.paths, [&](const std::string& path) { return (path + "/").contains("/:" + name + "/"); });
}

Route read_route(const Value& item, const LimitIndexes& known, Inputs& inputs, const Policy& policy) {
  item.allow_fields({"match", "limits", "mode", "fail_mode", "upstream", "jwt", "response", "path_readings",
                     "respond", "upstream_server_name"});
  const bool is_for_calls = item["match"].has("domain");
  Route route{.origin = item.origin(),
              .match = is_for_calls ? read_domain_match(item["match"]) : read_match(item["match"]),
              .path_readings = read_path_readings(item["path_readings"], policy.path_readings),
              .mode = item["mode"].choice<Mode>(kModeNames),
              .fail_mode = item["fail_mode"].choice<FailMode>(kFailModeNames),
              .response = read_response(item["response"], policy.response)};
  read_route_limits(item["limits"], known, policy, route);
  if (is_for_calls) {
    route.path_readings = 0;
    check_domain_route(item, route, policy);
    return route;
  }
  for (const Value& url : item["upstream"].items()) {
    if (auto backend = url.parsed(BackendUrl::parse)) route.upstream.push_back(std::move(*backend));
  }
  if (const auto agree = check_one_protocol(route.upstream); !agree) item["upstream"].error(agree.error());
  if (const auto name = item["upstream_server_name"].text()) {
    if (const auto set = set_server_name(route.upstream, *name); !set)
      item["upstream_server_name"].error(set.error());
  }
  if (item.has("respond")) route.reply = read_reply(item["respond"].required());
  if (route.reply && !route.upstream.empty()) item["upstream"].error("use either upstream or respond");
  if (item.has("jwt")) route.jwt = read_jwt(item["jwt"], inputs);
  if (!route.jwt && tests_claims(route.match))
    item["match"]["claims"].error("are those of the token that this route verifies, so it needs jwt");
  for (const std::size_t index : route.limits) {
    const Limit& limit = policy.limits[index];
    if (!route.jwt && std::ranges::count(limit.key, KeyPart::Kind::claim, &KeyPart::kind) > 0) {
      item["limits"].error(
          fmt::format("the limit '{}' counts by a claim, so this route needs jwt", limit.name));
    } else if (!route.jwt && (std::ranges::any_of(limit.when, tests_claims) ||
                              std::ranges::any_of(limit.unless, tests_claims))) {
      item["limits"].error(
          fmt::format("the limit '{}' depends on claims, so this route needs jwt", limit.name));
    }
    for (const KeyPart& part : limit.key) {
      if (part.kind == KeyPart::Kind::descriptor) {
        item["limits"].error(fmt::format("the limit '{}' counts by {}, so this route needs match.domain",
                                         limit.name, printable(part.to_string())));
      }
      if (part.kind != KeyPart::Kind::param || names_segment(route.match, part.name)) continue;
      item["limits"].error(
          fmt::format("the limit '{0}' counts by param:{1}, so this route needs a path with /:{1}",
                      limit.name, printable(part.name)));
    }
  }
  return route;
}

}  // namespace

ReadingKinds read_path_readings(const Value& names, ReadingKinds inherited) {
  if (!names) return inherited;
  ReadingKinds kinds = 0;
  for (const Value& item : names.items()) {
    if (const auto index =
            item.choice<int>(std::span(reading::kNames).first(std::popcount(reading::kOptional))))
      kinds |= 1U << *index;
  }
  return kinds;
}

void read_routes(const Value& routes, Inputs& inputs, Policy& policy) {
  const std::vector<Value> items = routes.items();
  if (items.size() > bounds::kRoutes) {
    routes.error(fmt::format("more than the limit of {} routes", bounds::kRoutes));
    return;
  }
  LimitIndexes known;
  for (std::size_t i = 0; i < policy.limits.size(); ++i) known.emplace(policy.limits[i].name, i);
  std::size_t pairs = 0;
  for (const Value& item : items) {
    policy.routes.push_back(read_route(item, known, inputs, policy));
    if (!count_route_pairs(policy.routes.back().match, item, pairs)) return;
  }
}

}  // namespace rlbpf
