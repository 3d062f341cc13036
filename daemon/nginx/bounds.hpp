#pragma once

#include <cstddef>

#include "nginx/config.hpp"

// How large a configuration may be. docs/nginx.md lists the same figures.
namespace rlbpf::nginx {

constexpr std::size_t kMostFileBytes = 32 << 20;
constexpr std::size_t kMostTextBytes = 128 << 20;  // of all files
constexpr std::size_t kMostWordBytes = 32 << 10;
constexpr std::size_t kMostNesting = 64;               // blocks and includes together
constexpr std::size_t kMostMemory = 256 << 20;         // about a million directives
constexpr std::size_t kMostNamesCompared = 5'000'000;  // with the wildcards of includes

// The memory that a directive takes, apart from its block.
inline std::size_t memory_of(const Directive& directive) {
  std::size_t bytes = sizeof(Directive) + directive.name.size() + directive.file.size();
  for (const std::string& argument : directive.arguments) bytes += sizeof(std::string) + argument.size();
  return bytes;
}

}  // namespace rlbpf::nginx
