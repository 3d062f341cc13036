#include "limiter/match_overlap.hpp"

#include <re2/re2.h>

#include "limiter/router.hpp"

namespace rlbpf {
namespace {

using PathKind = RouteMatch::PathKind;

bool paths_cover(const RouteMatch& outer, const RouteMatch& inner) {
  if (outer.path_regex && (!inner.path_regex || inner.path_regex->pattern() != outer.path_regex->pattern()))
    return false;
  if (outer.path_kind == PathKind::prefix && std::ranges::count(outer.paths, "/") > 0) return true;
  return list_covers(outer.paths, inner.paths, [&](const std::string& wider, const std::string& path) {
    if (outer.path_kind == PathKind::prefix) return path.starts_with(wider);
    if (inner.path_kind == PathKind::prefix) return false;
    return outer.path_kind == PathKind::pattern ? path_matches(wider, path) : wider == path;
  });
}

bool fields_cover(const std::vector<FieldTest>& outer, const std::vector<FieldTest>& inner) {
  return std::ranges::all_of(outer, [&](const FieldTest& wider) {
    const auto same = std::ranges::find(inner, wider.name, &FieldTest::name);
    return same != inner.end() && list_covers(wider.values, same->values);
  });
}

// Whether `test` holds for each of the prefixes that make up `set` within `range`.
template <typename Test>
bool all_prefixes(const PrefixSet& set, const Prefix& range, Test test) {
  if (!set.overlaps(range)) return true;
  if (set.covers(range)) return test(range);
  return all_prefixes(set, Prefix::of(range.first, range.length + 1), test) &&
         all_prefixes(set, Prefix::of(range.last(), range.length + 1), test);
}

template <typename Test>
bool all_prefixes(const PrefixSet& set, Test test) {
  return all_prefixes(set, {Address::from_v4(0), 0}, test) && all_prefixes(set, {Address(), 0}, test);
}

bool sources_cover(const RouteMatch& outer, const RouteMatch& inner) {
  const auto is_covered = [&](const Prefix& prefix) { return outer.sources->covers(prefix); };
  return !outer.sources || (inner.sources && all_prefixes(*inner.sources, is_covered));
}

bool sources_exclude(const RouteMatch& left, const RouteMatch& right) {
  const auto is_apart = [&](const Prefix& prefix) { return !left.sources->overlaps(prefix); };
  return left.sources && right.sources && all_prefixes(*right.sources, is_apart);
}

template <typename Item, typename Meet = std::equal_to<>>
bool lists_exclude(const std::vector<Item>& left, const std::vector<Item>& right, Meet meet = {}) {
  return !left.empty() && !right.empty() && std::ranges::find_first_of(left, right, meet) == left.end();
}

bool fields_exclude(const std::vector<FieldTest>& left, const std::vector<FieldTest>& right) {
  return std::ranges::any_of(left, [&](const FieldTest& test) {
    const auto same = std::ranges::find(right, test.name, &FieldTest::name);
    return same != right.end() && lists_exclude(test.values, same->values);
  });
}

// The text with which each matching path starts, and whether more may follow.
std::pair<std::string_view, bool> fixed_start(const RouteMatch& match, std::string_view path) {
  const std::size_t placeholder = match.path_kind == PathKind::pattern ? path.find("/:") : path.npos;
  if (placeholder != path.npos) return {path.substr(0, placeholder + 1), true};
  return {path, match.path_kind == PathKind::prefix};
}

bool paths_exclude(const RouteMatch& left, const RouteMatch& right) {
  return lists_exclude(left.paths, right.paths, [&](const std::string& one, const std::string& other) {
    const auto [start, goes_on] = fixed_start(left, one);
    const auto [other_start, other_goes_on] = fixed_start(right, other);
    return start == other_start || (goes_on && other_start.starts_with(start)) ||
           (other_goes_on && start.starts_with(other_start));
  });
}

}  // namespace

bool match_covers(const RouteMatch& outer, const RouteMatch& inner) {
  return outer.headers.empty() && (!outer.is_https || outer.is_https == inner.is_https) &&
         list_covers(outer.methods, inner.methods) && list_covers(outer.content_types, inner.content_types) &&
         paths_cover(outer, inner) &&
         (std::ranges::count(outer.hosts, "*") > 0 || list_covers(outer.hosts, inner.hosts, host_matches)) &&
         fields_cover(outer.query, inner.query) && fields_cover(outer.claims, inner.claims) &&
         list_covers(outer.countries, inner.countries) && list_covers(outer.asns, inner.asns) &&
         sources_cover(outer, inner);
}

bool matches_exclude(const RouteMatch& left, const RouteMatch& right) {
  const auto hosts_meet = [](const std::string& one, const std::string& other) {
    return host_matches(one, other) || host_matches(other, one);
  };
  return (left.is_https && right.is_https && left.is_https != right.is_https) ||
         lists_exclude(left.methods, right.methods) || lists_exclude(left.hosts, right.hosts, hosts_meet) ||
         paths_exclude(left, right) || fields_exclude(left.query, right.query) ||
         lists_exclude(left.countries, right.countries) || lists_exclude(left.asns, right.asns) ||
         sources_exclude(left, right);
}

}  // namespace rlbpf
