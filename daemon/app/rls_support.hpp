#pragma once

#include <string>
#include <vector>

#include "app/options.hpp"
#include "policy/policy.hpp"
#include "proxy/services.hpp"

namespace rlbpf {

// All but `is_ready`.
Result<RlsServices> make_rls_services(const RunOptions& options);
// Where the options serve the rate limit service and the policy has nothing for it, or the reverse.
std::vector<std::string> rls_notices(const RunOptions& options, const Policy& policy);

}  // namespace rlbpf
