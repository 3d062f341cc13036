#pragma once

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
};

struct MatchedRoutes {
  const Route* own = nullptr;      // which chooses the upstream
  std::vector<OtherRoute> others;  // whose limits and jwt hold as well
  bool too_many_readings = false;
};

// Finds the first matching route for each reading of a request's path and method.
class RouteFinder {
 public:
  // `routes` must outlive the finder.
  explicit RouteFinder(std::span<const Route> routes);

  void find(const Request& request, MatchedRoutes& out) const;
  // For a request that is refused whatever it asks for.
  void find_own(const Request& request, MatchedRoutes& out) const;

 private:
  class Search;

  Router router_;
  PathReader paths_;
  // Copies of the routes that have capitals in their paths, made to match a path in small letters.
  std::vector<Route> folded_routes_;
  std::vector<const Route*> originals_;
  std::optional<Router> folded_router_;
  bool tests_paths_ = false;
  bool tests_methods_ = false;
};

}  // namespace rlbpf
