#include <cstdio>

#include "cli/commands.hpp"
#include "nginx/import.hpp"

namespace rlbpf {

Result<> import_policy(const Arguments& arguments) {
  const auto config = nginx::read_config(arguments.policy_path);
  RLBPF_CHECK(config);
  const auto imported = nginx::import_policy(*config);
  RLBPF_CHECK(imported);
  for (const std::string& note : imported->notes) fmt::print(stderr, "{}\n", note);
  fmt::print("{}", imported->policy);
  return {};
}

}  // namespace rlbpf
