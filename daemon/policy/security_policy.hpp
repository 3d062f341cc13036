#pragma once

#include <vector>

#include "policy/bundle.hpp"
#include "policy/node.hpp"
#include "policy/policy.hpp"

// Elchi Shield's SecurityPolicy files.
namespace rlbpf {

bool is_security_policy(const Node& document);
// Appends limits, and routes in the order in which Shield ranks them.
void read_security_policies(const std::vector<NodePtr>& documents, Inputs& inputs, Policy& policy,
                            Diagnostics& diagnostics);

}  // namespace rlbpf
