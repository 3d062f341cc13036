#pragma once

#include <string_view>
#include <vector>

#include "base/address.hpp"
#include "policy/diagnostics.hpp"

namespace rlbpf {

// Appends the addresses and CIDRs of a list file to `out`. "#" starts a comment, and so does ";" unless
// an address follows it.
void read_address_list(std::string_view file, std::string_view text, std::vector<Prefix>& out,
                       Diagnostics& diagnostics);

}  // namespace rlbpf
