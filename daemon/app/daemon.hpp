#pragma once

#include "app/options.hpp"

namespace rlbpf {

// Returns once the daemon has stopped, or could not start.
Result<> run_daemon(const RunOptions& options);

}  // namespace rlbpf
