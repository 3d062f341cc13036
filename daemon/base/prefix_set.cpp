#include "base/prefix_set.hpp"

#include <algorithm>

namespace rlbpf {

PrefixSet::PrefixSet(std::vector<Prefix> prefixes) {
  std::ranges::sort(prefixes);
  for (const Prefix& prefix : prefixes) {
    std::vector<Prefix>& family = by_family_.at(prefix.is_v4());
    if (family.empty() || !family.back().contains(prefix.first)) family.push_back(prefix);
  }
}

const Prefix* PrefixSet::at_or_before(Address address, bool is_v4) const {
  const std::vector<Prefix>& family = by_family_.at(is_v4);
  const auto after = std::ranges::upper_bound(family, address, {}, &Prefix::first);
  return after == family.begin() ? nullptr : &*(after - 1);
}

bool PrefixSet::overlaps(const Prefix& prefix) const {
  const Prefix* nearest = at_or_before(prefix.last(), prefix.is_v4());
  return nearest != nullptr && nearest->overlaps(prefix);
}

bool PrefixSet::covers(const Prefix& prefix) const {
  const Prefix* nearest = at_or_before(prefix.first, prefix.is_v4());
  return nearest != nullptr && nearest->covers(prefix);
}

}  // namespace rlbpf
