#pragma once

#include <optional>
#include <string_view>

#include "base/address.hpp"

// The ways in which a list spells one entry.
namespace rlbpf {

struct ListEntry {
  Address first;
  Address last;
  std::optional<int> length;   // if it was written with a length or a mask
  bool has_host_bits = false;  // as 192.0.2.7/24 has

  static ListEntry of(Address address, int length);
  bool is_bare_address() const { return !length && first == last; }
};

// An address, a CIDR, "ADDRESS/NETMASK", "FIRST-LAST" or "192.0.2.10-20".
Result<ListEntry> parse_list_entry(std::string_view text);
Result<ListEntry> list_range(Address first, Address last);
// Of 255.255.255.0, or of the wildcard mask 0.0.0.255. Not of 0.0.0.0, which is /0 as one and /32 as the
// other.
std::optional<int> mask_length(std::string_view text);
// True of a mistyped address too, and not of a date or a time.
bool resembles_address(std::string_view word);

}  // namespace rlbpf
