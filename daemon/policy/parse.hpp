#pragma once

#include <memory>

#include "policy/bundle.hpp"
#include "policy/diagnostics.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

// Null if `diagnostics` gained an error.
std::shared_ptr<Policy> parse_policy(Inputs inputs, Diagnostics& diagnostics);

struct LoadedPolicy {
  Bundle bundle;
  std::shared_ptr<Policy> policy;
};

// Reads a file, a folder or "-" together with what it names. On an error `policy` is null.
LoadedPolicy load_policy(const std::string& path, Diagnostics& diagnostics);

}  // namespace rlbpf
