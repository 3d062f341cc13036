#pragma once

#include <map>
#include <string>
#include <vector>

#include "base/result.hpp"
#include "kernel/packet_limiter.hpp"
#include "policy/policy.hpp"

// From the names in `match.interfaces` to the devices that the programs see.
namespace rlbpf {

// For each device's index, a bit for each packet rule that names it or its bond.
using RulesByDevice = std::map<unsigned, std::uint64_t>;

// A name that no device has adds nothing.
Result<RulesByDevice> find_rule_devices(const Policy& policy);
// A notice for each interface that a rule names but whose packets reach no program.
std::vector<std::string> rule_interface_notices(const Policy& policy,
                                                const std::vector<InterfaceStatus>& wanted);

}  // namespace rlbpf
