#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "base/address.hpp"

namespace rlbpf {

// Nested prefixes flattened into sorted, disjoint ranges. Addresses outside them all have the value 0.
class PrefixTable {
 public:
  struct Entry {
    Prefix prefix;
    std::uint32_t value = 0;
  };
  // Each range runs up to the next one's start. The first starts at the family's lowest address.
  template <typename Start>
  struct Range {
    Start start;
    std::uint32_t value = 0;
  };
  // Gives the value inside an entry from the value around it and the entry's own.
  using Combine = std::function<std::uint32_t(std::uint32_t outer, std::uint32_t own)>;

  PrefixTable() : PrefixTable(std::vector<Entry>{}) {}
  // Without `combine` the longest prefix wins. Of equal prefixes the greater value counts as the longer.
  explicit PrefixTable(std::vector<Entry> entries, const Combine& combine = {});
  // A set: every prefix has the value 1.
  explicit PrefixTable(const std::vector<Prefix>& prefixes);

  std::uint32_t find(Address address) const;
  bool contains(Address address) const { return find(address) != 0; }
  bool empty() const { return empty_; }
  const std::vector<Range<std::uint32_t>>& v4() const { return v4_; }
  const std::vector<Range<Address>>& v6() const { return v6_; }

 private:
  std::vector<Range<std::uint32_t>> v4_;
  std::vector<Range<Address>> v6_;
  bool empty_;
};

}  // namespace rlbpf
