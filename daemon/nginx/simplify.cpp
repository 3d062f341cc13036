#include <algorithm>
#include <map>
#include <set>

#include "nginx/locations.hpp"

namespace rlbpf::nginx {
namespace {

// Whether `wide` matches every path that `narrow` does.
bool covers_route(const PathRoute& wide, const PathRoute& narrow) {
  const std::string& path = narrow.paths[0];
  if (wide.is_exact) return narrow.is_exact && wide.paths[0] == path;
  if (!path.starts_with(wide.paths[0])) return false;
  if (!wide.regex) return true;
  return narrow.is_exact ? wide.regex->matches(path)
                         : narrow.regex && wide.regex->text() == narrow.regex->text();
}

// Finds the routes that may share a path with another, without a look at all of them.
class RouteIndex {
 public:
  explicit RouteIndex(const PathRoutes& routes) : routes_(routes) {}

  void add(std::size_t index) { by_path_[routes_[index].paths[0]].push_back(index); }

  // In the order of the routes. Nothing once the work allowed is done, since a needless route does no harm.
  std::optional<std::vector<std::size_t>> near(const PathRoute& route, bool with_longer) {
    if (work_ > kMostWork) return std::nullopt;
    const std::string_view path = route.paths[0];
    std::vector<std::size_t> found;
    for (std::size_t size = 1; size <= path.size(); ++size) {
      if (const auto entry = by_path_.find(path.substr(0, size)); entry != by_path_.end())
        found.insert(found.end(), entry->second.begin(), entry->second.end());
    }
    for (auto entry = by_path_.upper_bound(path);
         with_longer && entry != by_path_.end() && entry->first.starts_with(path); ++entry)
      found.insert(found.end(), entry->second.begin(), entry->second.end());
    work_ += found.size();
    std::ranges::sort(found);
    return found;
  }

 private:
  static constexpr std::size_t kMostWork = 1'000'000;

  const PathRoutes& routes_;
  std::map<std::string_view, std::vector<std::size_t>> by_path_;
  std::size_t work_ = 0;
};

std::vector<bool> find_reachable(const PathRoutes& routes) {
  std::vector<bool> is_reachable(routes.size(), true);
  RouteIndex earlier(routes);
  for (std::size_t i = 0; i < routes.size(); ++i) {
    const auto near = earlier.near(routes[i], false);
    is_reachable[i] = !near || std::ranges::none_of(*near, [&](std::size_t other) {
      return covers_route(routes[other], routes[i]);
    });
    if (is_reachable[i]) earlier.add(i);
  }
  return is_reachable;
}

// Whether the later routes do the same with each of the route's requests.
bool is_needless(const PathRoute& route, const PathRoutes& routes, RouteIndex& later) {
  for (const std::size_t index : later.near(route, !route.is_exact).value_or(std::vector<std::size_t>())) {
    const PathRoute& other = routes[index];
    if (covers_route(other, route)) return other.outcome == route.outcome;
    const bool overlaps = !route.is_exact && (!other.is_exact || covers_route(route, other));
    if (overlaps && other.outcome != route.outcome) return false;
  }
  return false;
}

// Leaves out a prefix that the expression implies.
void tidy_match(PathRoute& route) {
  if (route.regex && route.regex->start().starts_with(route.paths[0])) route.paths[0] = "/";
}

bool can_merge(const PathRoute& first, const PathRoute& second) {
  const auto has_paths = [](const PathRoute& route) { return route.is_exact || route.paths[0] != "/"; };
  return first.outcome == second.outcome && first.is_exact == second.is_exact &&
         first.regex_text() == second.regex_text() && has_paths(first) && has_paths(second);
}

}  // namespace

PathRoutes simplified(PathRoutes routes) {
  std::vector<bool> is_kept = find_reachable(routes);
  RouteIndex later(routes);
  for (std::size_t i = routes.size(); i-- > 0;) {
    is_kept[i] = is_kept[i] && !is_needless(routes[i], routes, later);
    if (is_kept[i]) later.add(i);
  }
  PathRoutes kept;
  for (std::size_t i = 0; i < routes.size(); ++i) {
    if (!is_kept[i]) continue;
    PathRoute& route = routes[i];
    tidy_match(route);
    if (kept.empty() || !can_merge(kept.back(), route)) {
      kept.push_back(std::move(route));
      continue;
    }
    kept.back().paths.push_back(route.paths[0]);
    if (kept.back().origins.back() != route.origins[0]) kept.back().origins.push_back(route.origins[0]);
  }
  return kept;
}

}  // namespace rlbpf::nginx
