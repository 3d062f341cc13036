#pragma once

namespace rlbpf {

// Gives the exit status: 0 for success, 1 for failure, 2 for wrong usage.
int run_command_line(int argc, const char* const* argv);

}  // namespace rlbpf
