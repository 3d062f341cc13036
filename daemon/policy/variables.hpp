#pragma once

#include <vector>

#include "policy/bundle.hpp"
#include "policy/diagnostics.hpp"
#include "policy/node.hpp"

namespace rlbpf {

// What stands for a secret in a policy that is shown.
inline constexpr const char* kHiddenSecret = "<hidden>";

// Parses every document of a bundle, with ${NAME} and ${NAME:-default} resolved. "$${" is a plain "${".
// A value only ever becomes text within its scalar: it cannot add fields or break the syntax.
// The documents of envoyproxy/ratelimit have no variables, and are left as they are.
std::vector<NodePtr> parse_documents(Inputs& inputs, Diagnostics& diagnostics);

}  // namespace rlbpf
