#pragma once

#include <algorithm>
#include <array>
#include <string>
#include <string_view>

#include "base/text.hpp"

// The names whose values are not shown, even where a policy spells them out.
namespace rlbpf {

inline bool names_credential(std::string_view name) {
  const std::string plain = lowered(name);
  const auto has = [&](std::string_view word) { return plain.contains(word); };
  return std::ranges::any_of(std::array{"secret", "token", "passw", "auth", "cookie", "credential"}, has) ||
         plain.ends_with("key");
}

// Envoy sends the fixed labels of its own configuration as generic_key.
inline bool is_secret_descriptor(std::string_view key) {
  return key != "generic_key" && names_credential(key);
}

}  // namespace rlbpf
