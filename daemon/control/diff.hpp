#pragma once

#include <string>
#include <vector>

#include "policy/bundle.hpp"

namespace rlbpf {

// A line for each difference, such as "~ limits.api.rate: 100/s -> 50/s". Secrets are hidden, and
// of the files that a policy names only the number of changed lines is told.
std::vector<std::string> describe_changes(const Bundle& before, const Bundle& after);

}  // namespace rlbpf
