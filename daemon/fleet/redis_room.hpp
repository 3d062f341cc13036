#pragma once

#include "base/atomic_pointer.hpp"
#include "fleet/redis_client.hpp"

namespace rlbpf {

// How many keys Redis may hold before the fleet makes no more: --redis-max-keys of its own, and no more than
// fit under maxmemory. It runs on the Redis client's loop.
class RedisRoom {
 public:
  RedisRoom(EventLoop& loop, RedisClient& redis, std::int64_t most_keys);

  // The bound for one server's database. Part of it is reserved for limit keys that Redis has seen before, as
  // each new fixed window needs a new Redis key.
  std::int64_t most_keys(bool is_known);
  // The server's maxmemory-policy, if that can drop counts. Safe from any thread.
  std::string eviction_policy() const;

 private:
  void measure();
  void take_reply(const redisReply& reply);

  RedisClient& redis_;
  const std::int64_t most_own_keys_;
  Timer timer_;
  std::vector<std::int64_t> recent_;  // a cluster's masters are measured in turn
  std::int64_t most_keys_;
  std::size_t turn_ = 0;
  int new_keys_ = 0;  // since the last measurement
  bool is_calling_ = false;
  AtomicPointer<const std::string> eviction_policy_{std::make_shared<const std::string>()};
};

}  // namespace rlbpf
