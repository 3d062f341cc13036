#pragma once

#include "policy/diagnostics.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

// Warns of what is valid but probably not meant: routes and rules that nothing reaches, unused limits,
// and keys that a client can forge.
void lint_policy(const Policy& policy, Diagnostics& diagnostics);

}  // namespace rlbpf
