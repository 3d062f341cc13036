#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <vector>

#include "limiter/path_readings.hpp"
#include "limiter/router.hpp"

namespace rlbpf {

// A route that a request meets as some backend reads it.
struct OtherRoute {
  const Route* route = nullptr;
  ReadingKinds kinds = 0;
  std::string method;
  std::string path;
  bool by_query = false;  // by another value of a parameter than its first, or by none
};

struct MatchedRoutes {
  const Route* own = nullptr;      // which chooses the upstream
  std::vector<OtherRoute> others;  // whose limits and jwt hold as well
  bool too_many_readings = false;

  bool has(const Route& route) const {
    return own == &route || std::ranges::count(others, &route, &OtherRoute::route) > 0;
  }
};

// Finds the first matching route for each reading of a request's path, method and query.
class RouteFinder {
 public:
  // `routes` must outlive the finder. `repeats` chooses the own route.
  explicit RouteFinder(std::span<const Route> routes, Repeats repeats = Repeats::first_value);

  // `jwt` verifies the claims of routes that have none of their own.
  void find(const Request& request, RequestFacts& facts, MatchedRoutes& out,
            const JwtVerifier* jwt = nullptr) const;
  // The same, taking the peer for the client.
  void find(const Request& request, MatchedRoutes& out) const {
    RequestFacts facts(request);
    find(request, facts, out);
  }
  // Skips the other readings, for a request that is refused whatever it asks for.
  void find_own(const Request& request, RequestFacts& facts, MatchedRoutes& out) const;

 private:
  class Search;

  Router router_;
  PathReader paths_;
  // Copies of the routes that have capitals in their paths, made to match a path in small letters.
  std::vector<Route> folded_routes_;
  std::vector<const Route*> originals_;
  std::optional<Router> folded_router_;
  Repeats repeats_;
  bool reads_query_ = false;  // its other values may meet other routes
  bool tests_paths_ = false;
  bool tests_methods_ = false;
};

}  // namespace rlbpf
