#pragma once

#include <absl/container/flat_hash_map.h>

#include "fleet/redis_client.hpp"
#include "kernel/packet_limiter.hpp"

namespace rlbpf {

// Shares packet rules across the fleet: adds what heavy sources use here to their buckets in Redis, and
// drains the kernel's buckets to match. Packets never wait: a source that gains by the delay owes it
// afterwards. It runs on the Redis client's loop.
class PacketSharing {
 public:
  PacketSharing(EventLoop& loop, RedisClient& redis, PacketLimiter& kernel);

 private:
  struct Source {
    std::string key;
    Nanos depth = 0;
    Nanos unreported = 0;
    Nanos since = 0;
    bool in_debt = false;
    bool calling = false;
  };

  void exchange();
  void report(std::uint64_t bucket, Source& source, Nanos now);

  RedisClient& redis_;
  PacketLimiter& kernel_;
  Timer timer_;
  absl::flat_hash_map<std::uint64_t, Source> sources_;
};

}  // namespace rlbpf
