// What the roster says of each gateway, held against the fleet's order.
#pragma once

#include <vector>

#include "base/result.hpp"
#include "rlbpf/control.pb.h"

namespace rlbpf {

class Gateway;

// By name. An empty `digest` fits any policy. It waits for Redis.
Result<std::vector<v1::FleetGateway>> survey_fleet(Gateway& gateway, std::uint64_t serial,
                                                   const std::string& digest);
// Waits until each gateway has answered the order, or has had its time.
Result<std::vector<v1::FleetGateway>> await_fleet(Gateway& gateway, std::uint64_t serial);
// It has neither stopped nor been silent for long.
bool may_be_running(const v1::FleetGateway& gateway);

}  // namespace rlbpf
