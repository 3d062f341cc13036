#pragma once

#include <string>
#include <vector>

#include "base/result.hpp"
#include "nginx/config.hpp"

namespace rlbpf::nginx {

struct Import {
  std::string policy;              // YAML, with the notes as comments
  std::vector<std::string> notes;  // what is not carried over, each with its file and line
};

// A valid policy that limits what the configuration limits. It fails for limits that nginx would refuse.
Result<Import> import_policy(const Config& config);

}  // namespace rlbpf::nginx
