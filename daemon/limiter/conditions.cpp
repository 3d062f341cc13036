#include "limiter/conditions.hpp"

#include <algorithm>

namespace rlbpf {

Conditions::Conditions(const Limit& limit, ReadingKinds kinds) {
  for (const RouteMatch& match : limit.when) when_routes_.push_back({.match = match, .path_readings = kinds});
  for (const RouteMatch& match : limit.unless)
    unless_routes_.push_back({.match = match, .path_readings = kinds});
  if (!limit.when.empty()) when_.emplace(when_routes_, Repeats::any_value);
  if (limit.unless.empty()) return;
  unless_routes_.push_back({.path_readings = kinds});
  unless_.emplace(unless_routes_, Repeats::every_value_and_line);
}

bool Conditions::exempts(const Request& request, RequestFacts& facts, const Route& route) const {
  MatchedRoutes found;
  unless_->find(request, facts, found, route.jwt.get());
  return !found.too_many_readings && !found.has(unless_routes_.back());
}

Conditions::Result Conditions::test(const Request& request, RequestFacts& facts, const Route& route,
                                    const MatchedRoutes& routes) const {
  if (when_) {
    MatchedRoutes found;
    when_->find(request, facts, found, route.jwt.get());
    if (found.own == nullptr && found.others.empty() && !found.too_many_readings) return Result::not_when;
  }
  if (!unless_ || !exempts(request, facts, route)) return Result::met;
  // "/login.css" is no stylesheet to the route that takes it for "/login".
  const auto other = std::ranges::find(routes.others, &route, &OtherRoute::route);
  if (other == routes.others.end()) return Result::unless;
  Request as_read = request;
  as_read.path = other->path;
  return exempts(as_read, facts, route) ? Result::unless : Result::met;
}

}  // namespace rlbpf
