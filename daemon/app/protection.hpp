#pragma once

#include <array>
#include <vector>

#include "base/address.hpp"

namespace rlbpf {

// A set of addresses that no ban may touch.
class Protection {
 public:
  Protection() = default;
  explicit Protection(std::vector<Prefix> prefixes);

  bool overlaps(const Prefix& prefix) const;
  bool covers(const Prefix& prefix) const;

 private:
  // The last that starts at or before `address`, if any.
  const Prefix* at_or_before(Address address, bool is_v4) const;

  std::array<std::vector<Prefix>, 2> by_family_;  // sorted, and none within another
};

// With all of loopback.
std::vector<Prefix> own_addresses();

}  // namespace rlbpf
