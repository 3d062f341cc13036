#pragma once

#include <cstddef>

#include "base/clock.hpp"

namespace rlbpf {

struct ProxyBounds {
  static constexpr std::size_t kMostFields = 256;

  std::size_t header_bytes = 32 << 10;
  std::size_t connections = 65536;
  std::size_t connections_per_client = 16384;
  std::size_t streams = 128;  // at once, on an HTTP/2 connection
  Nanos header_time = 10 * kSecond;
  Nanos body_time = 30 * kSecond;
  Nanos idle_time = 75 * kSecond;
  Nanos connect_time = 5 * kSecond;
  Nanos upstream_time = 60 * kSecond;
  Nanos stream_time = kHour;
  Nanos drain_time = 30 * kSecond;
};

}  // namespace rlbpf
