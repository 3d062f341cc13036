#pragma once

#include <optional>
#include <vector>

#include "limiter/route_finder.hpp"

namespace rlbpf {

// A limit's `when` and `unless`. Each is tried as a list of routes, and so under the same readings.
class Conditions {
 public:
  enum class Result { met, not_when, unless };

  // `kinds` are the readings of the routes that name the limit.
  Conditions(const Limit& limit, ReadingKinds kinds);

  // `route` names the limit, and is one of `routes`.
  Result test(const Request& request, RequestFacts& facts, const Route& route,
              const MatchedRoutes& routes) const;

 private:
  bool exempts(const Request& request, RequestFacts& facts, const Route& route) const;

  std::vector<Route> when_routes_;
  std::vector<Route> unless_routes_;  // and then one that matches everything
  std::optional<RouteFinder> when_;
  std::optional<RouteFinder> unless_;
};

}  // namespace rlbpf
