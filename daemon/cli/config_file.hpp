#pragma once

#include "cli/run_options.hpp"

namespace rlbpf {

// Reads lines of "option = value". `text` is UTF-8 with \n line ends.
Result<Settings> parse_config(const std::string& file, std::string_view text);

}  // namespace rlbpf
