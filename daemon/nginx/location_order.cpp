#include <algorithm>
#include <set>

#include "nginx/locations.hpp"
#include "policy/bounds.hpp"

namespace rlbpf::nginx {
namespace {

using LocationList = std::vector<const Location*>;

// nginx matches a path with its doubled slashes and dot segments resolved.
bool can_occur(const std::string& path, bool is_exact) {
  const std::string whole = is_exact && !path.ends_with('/') ? path + "/" : path;
  return path.starts_with('/') && !whole.contains("//") && !whole.contains("/./") && !whole.contains("/../");
}

// Whether a location within can end the search.
bool holds_more_than_prefixes(const Location& location) {
  return std::ranges::any_of(location.inner, [](const Location& inner) {
    return inner.kind != Location::Kind::prefix || inner.adds_slash || holds_more_than_prefixes(inner);
  });
}

// The prefixes, longest first, as those that must stand before the level's expressions and those that can
// follow.
std::pair<LocationList, LocationList> split_prefixes(const Location& level) {
  LocationList prefixes;
  std::set<std::string_view> overriding;
  for (const Location& inner : level.inner) {
    if (inner.kind != Location::Kind::prefix) continue;
    prefixes.push_back(&inner);
    if (inner.stops_regexes || holds_more_than_prefixes(inner)) overriding.insert(inner.path);
  }
  std::ranges::stable_sort(prefixes, std::greater(),
                           [](const Location* prefix) { return prefix->path.size(); });
  std::pair<LocationList, LocationList> split;
  for (const Location* prefix : prefixes) {
    std::string_view start = prefix->path;
    while (!start.empty() && !overriding.contains(start)) start.remove_suffix(1);
    (overriding.contains(start) ? split.first : split.second).push_back(prefix);
  }
  return split;
}

class RouteOrder {
 public:
  RouteOrder(std::size_t& budget, Notes& notes) : budget_(budget), notes_(notes) {}

  // `outer` has the expressions of the levels around, which are tried after this level's own.
  void add_level(const Location& level, const LocationList& outer) {
    const std::string prefix = level.path.empty() ? "/" : level.path;
    if (budget_ == 0 || !can_occur(prefix, false)) return;
    add_exact_paths(level);
    LocationList regexes;
    for (const Location& inner : level.inner) {
      if (inner.regex) regexes.push_back(&inner);
    }
    regexes.insert(regexes.end(), outer.begin(), outer.end());
    const auto [before, after] = split_prefixes(level);
    for (const Location* inner : before) add_level(*inner, inner->stops_regexes ? outer : regexes);
    for (const Location* inner : regexes) add_regex(*inner, prefix);
    for (const Location* inner : after) add_level(*inner, {});
    add({.paths = {prefix}, .outcome = level.outcome}, level);
  }

  PathRoutes take() { return std::move(routes_); }

 private:
  void add(PathRoute route, const Location& location, std::string_view remark = {}) {
    if (budget_ == 0) return;
    --budget_;
    route.origins = {location.origin().append(remark)};
    routes_.push_back(std::move(route));
  }

  void add_exact_paths(const Location& level) {
    std::set<std::string_view> taken;
    for (const Location& inner : level.inner) {
      if (!inner.regex) taken.insert(inner.path);
      if (inner.kind == Location::Kind::exact && can_occur(inner.path, true))
        add({.is_exact = true, .paths = {inner.path}, .outcome = inner.outcome}, inner);
    }
    for (const Location& inner : level.inner) {
      if (!inner.adds_slash) continue;
      const std::string bare = inner.path.substr(0, inner.path.size() - 1);
      if (taken.contains(bare) || !bare.starts_with(level.path) || !can_occur(bare, true)) continue;
      // Where nginx still serves the location, it sends this redirect itself.
      Outcome redirect;
      if (!inner.outcome.answer.empty())
        redirect.answer = "respond: {status: 301, headers: {Location: '{path}/?{query}'}}";
      add({.is_exact = true, .paths = {bare}, .outcome = redirect}, inner, ", without its slash");
    }
  }

  void add_regex(const Location& location, const std::string& prefix) {
    const Regex& regex = *location.regex;
    if (!regex.start().starts_with(prefix) && !prefix.starts_with(regex.start())) return;
    const std::string& narrower = regex.start().size() > prefix.size() ? regex.start() : prefix;
    for (const Location& inner : location.inner) {
      if (inner.regex && regex.is_prefix()) {
        add_regex(inner, narrower);
      } else if (inner.outcome != location.outcome || !inner.inner.empty()) {
        notes_.add(*inner.directive,
                   "this location is left out: a route cannot match both it and the expression around it");
      }
    }
    add({.paths = {narrower}, .regex = regex, .outcome = location.outcome}, location);
  }

  std::size_t& budget_;
  Notes& notes_;
  PathRoutes routes_;
};

}  // namespace

Result<PathRoutes> routes_of(const Location& server, std::size_t& budget, Notes& notes) {
  RouteOrder order(budget, notes);
  order.add_level(server, {});
  if (budget == 0)
    return refuse(*server.directive, fmt::format("the locations need more than {} routes", bounds::kRoutes));
  return order.take();
}

}  // namespace rlbpf::nginx
