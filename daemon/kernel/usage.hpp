#pragma once

#include <string>
#include <vector>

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

// One packet that stands for several.
struct PacketSample {
  Address source;
  std::string_view rule;
  std::uint32_t packets = 0;
  bool refused = false;
};

// How many samples each CPU had taken at the last reading. Empty before the first.
using SampleCursor = std::vector<std::uint64_t>;

}  // namespace rlbpf
