#pragma once

#include <vector>

#include "base/address.hpp"

namespace rlbpf {

// Where the user of this command is connected from by SSH, if anywhere.
std::vector<Address> operator_addresses();

}  // namespace rlbpf
