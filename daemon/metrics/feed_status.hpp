#pragma once

#include <cstdint>
#include <string>

namespace rlbpf {

// How a Feed is doing.
struct FeedStatus {
  std::string field;
  std::string location;
  bool loaded = false;
  std::string notice;  // empty unless the last reading failed, or there has been none
  std::uint64_t failures = 0;
  std::uint64_t misses = 0;
};

}  // namespace rlbpf
