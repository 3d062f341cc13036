#pragma once

#include <string>

#include "base/address.hpp"
#include "base/clock.hpp"

namespace rlbpf {

// What one source has drawn from one bucket of a shared rule, as the time that it takes to earn.
struct BucketUsage {
  std::uint64_t bucket = 0;
  std::string_view rule;
  bool in_bytes = false;
  Address client;
  Nanos used = 0;
  Nanos depth = 0;
};

}  // namespace rlbpf
