#pragma once

#include <string>
#include <vector>

#include "nginx/route.hpp"

namespace rlbpf::nginx {

// The policy in YAML. `client_ip` is that field, or empty.
std::string policy_text(const std::vector<Site>& sites, const std::vector<ZoneLimit>& limits,
                        const std::string& client_ip, Notes& notes);

}  // namespace rlbpf::nginx
