#pragma once

#include <string>
#include <vector>

#include "limiter/meter.hpp"

// The parts of a policy, as reports name them.
namespace rlbpf {

// "100/s, burst 200", "5/m", "900/month in Europe/Berlin" or "20 in flight"
std::string describe_meter(const Meter& meter);
// "routes[2] at policy.yaml:14"
std::string describe_route(const Route& route);
// As `from` lists them; none for a fixed cost.
std::vector<std::string> describe_sources(const Cost& cost);
// "401" and "500-599"
std::vector<std::string> describe_statuses(const CountedStatuses& counted);

}  // namespace rlbpf
