#pragma once

#include <string>
#include <vector>

#include "limiter/request.hpp"

namespace rlbpf {

constexpr std::size_t kMostOverrides = 3;

// The other methods that a request asks to be taken for, by a header or by `_method` in its query. In
// capitals, and at most one beyond kMostOverrides.
std::vector<std::string> overriding_methods(const Request& request);

}  // namespace rlbpf
