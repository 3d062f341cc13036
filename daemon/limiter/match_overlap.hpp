#pragma once

#include <algorithm>
#include <functional>
#include <vector>

#include "policy/policy.hpp"

// How the requests of two matches relate. Where that cannot be told, the answer is false.
namespace rlbpf {

// For lists in which empty means everything: whether each item of `inner` lies within one of `outer`.
template <typename Item, typename Covers = std::equal_to<>>
bool list_covers(const std::vector<Item>& outer, const std::vector<Item>& inner, Covers covers = {}) {
  return outer.empty() || (!inner.empty() && std::ranges::all_of(inner, [&](const Item& item) {
           return std::ranges::any_of(outer, [&](const Item& wider) { return covers(wider, item); });
         }));
}

// Whether `outer` matches all that `inner` does. Their claims are taken to be those of one token.
bool match_covers(const RouteMatch& outer, const RouteMatch& inner);
// Whether no request, as it is usually read, matches both.
bool matches_exclude(const RouteMatch& left, const RouteMatch& right);

}  // namespace rlbpf
