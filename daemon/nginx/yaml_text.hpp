#pragma once

#include <string>
#include <string_view>
#include <vector>

// YAML in flow style. A policy is written as text because YAML libraries place comments poorly.
namespace rlbpf::nginx {

// Quoted only where it must be, and safe from a policy's ${NAME}.
std::string yaml_scalar(std::string_view text);
// Of items that are YAML already. A long list goes on in indented lines.
std::string yaml_sequence(const std::vector<std::string>& items);
std::string yaml_list(const std::vector<std::string>& texts);
// Of fields such as "rate: 1/s".
std::string yaml_map(const std::vector<std::string>& fields);

}  // namespace rlbpf::nginx
