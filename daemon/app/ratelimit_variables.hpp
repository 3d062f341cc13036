#pragma once

#include "app/options.hpp"

namespace rlbpf {

// Logs each setting of envoyproxy/ratelimit that is left in the environment and would have changed something.
void warn_of_ratelimit_variables(const RunOptions& options);

}  // namespace rlbpf
