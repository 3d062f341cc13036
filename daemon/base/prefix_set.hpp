#pragma once

#include <array>
#include <vector>

#include "base/address.hpp"

namespace rlbpf {

// A set of addresses that can be asked about a whole prefix.
class PrefixSet {
 public:
  PrefixSet() = default;
  explicit PrefixSet(std::vector<Prefix> prefixes);

  bool overlaps(const Prefix& prefix) const;
  bool covers(const Prefix& prefix) const;
  bool contains(Address address) const { return covers(Prefix::single(address)); }
  // By the address that it arrives from or, behind NAT64, by its own.
  bool contains_client(Address address) const {
    return contains(address) || (address.is_nat64() && contains(address.without_nat64()));
  }

 private:
  // The last that starts at or before `address`, if any.
  const Prefix* at_or_before(Address address, bool is_v4) const;

  std::array<std::vector<Prefix>, 2> by_family_;  // sorted, and none within another
};

}  // namespace rlbpf
