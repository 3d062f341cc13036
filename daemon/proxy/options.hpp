#pragma once

#include <algorithm>
#include <cstddef>

#include "base/clock.hpp"

namespace rlbpf {

struct ProxyBounds {
  static constexpr std::size_t kMostFields = 256;
  static constexpr std::size_t kMostBufferedBytes = 32 << 20;  // of request bodies, in a worker

  std::size_t header_bytes = 32 << 10;
  std::size_t connections = 65536;
  std::size_t connections_per_client = 16384;
  std::size_t streams = 128;             // at once, on an HTTP/2 connection
  std::size_t streams_per_client = 512;  // that each take a connection to a backend
  std::size_t body_buffer = 256 << 10;
  std::size_t waiting = 16384;  // requests that a limit holds
  std::size_t waiting_per_client = 1024;
  std::size_t min_rate = 256;  // bytes a second
  Nanos header_time = 10 * kSecond;
  Nanos body_time = 30 * kSecond;
  Nanos idle_time = 75 * kSecond;
  Nanos connect_time = 5 * kSecond;
  Nanos upstream_time = 60 * kSecond;
  // Less than the 2 s of gunicorn, and the 5 s of Node, uvicorn and Apache.
  Nanos upstream_idle_time = 1500 * kMillisecond;
  Nanos stream_time = kHour;
  Nanos drain_time = 30 * kSecond;

  // The most of a body that is read to find a key in it.
  std::size_t keyed_body_bytes() const { return std::max<std::size_t>(body_buffer, 64 << 10); }
  // What a client must send or take within each `body_time` that is spent waiting for it.
  std::uint64_t least_progress() const {
    return std::max<std::uint64_t>(
        1, static_cast<std::uint64_t>(static_cast<double>(min_rate) * to_seconds(body_time)));
  }
};

}  // namespace rlbpf
