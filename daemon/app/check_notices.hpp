#pragma once

#include <string>
#include <vector>

#include "policy/policy.hpp"

namespace rlbpf {

// What each limit cannot do under --check-listen, which sees no body and no response.
std::vector<std::string> check_notices(const Policy& policy);

}  // namespace rlbpf
