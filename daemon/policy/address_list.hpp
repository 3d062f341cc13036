#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "base/address.hpp"
#include "policy/diagnostics.hpp"

namespace rlbpf {

enum class ListPurpose : std::uint8_t { deny, allow, trusted_proxies };

struct AddressListFile {
  std::string_view name;
  std::string_view text;
  ListPurpose purpose = ListPurpose::deny;
  // The copy in a stored or sent policy. Version 0.1 may have accepted it, and then it must still load.
  bool is_copy = false;
};

// Appends the file's entries to `out`. docs/address-lists.md describes the formats.
void read_address_list(const AddressListFile& file, std::vector<Prefix>& out, Diagnostics& diagnostics);

}  // namespace rlbpf
