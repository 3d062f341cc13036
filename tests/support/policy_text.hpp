#pragma once

#include <memory>
#include <stdexcept>
#include <string>
#include <string_view>

#include "policy/parse.hpp"

namespace rlbpf::test {

// Parses a policy written without its `version` line. Throws the diagnostics if it is invalid.
inline std::shared_ptr<Policy> policy_from(std::string_view yaml) {
  const Bundle bundle = bundle_of_text("test.yaml", "version: 1\n" + std::string(yaml));
  Diagnostics diagnostics;
  auto policy = parse_policy(Inputs::sealed(bundle), diagnostics);
  if (!policy) throw std::invalid_argument(diagnostics.to_string());
  return policy;
}

}  // namespace rlbpf::test
