#pragma once

#include <optional>

#include "limiter/request.hpp"
#include "policy/cost.hpp"

namespace rlbpf {

// A whole number in digits alone. One beyond bounds::kCost gives that bound.
std::optional<std::int64_t> parse_cost(std::string_view text);

// What is taken before the request passes: never less than the reserve. Nothing if its header is malformed.
std::optional<std::int64_t> cost_on_arrival(const Cost& cost, const Request& request);

}  // namespace rlbpf
