#pragma once

#include <absl/container/flat_hash_map.h>

#include <mutex>

#include "fleet/loan.hpp"
#include "fleet/redis_client.hpp"
#include "fleet/redis_room.hpp"

namespace rlbpf {

// Adds up, over all gateways, the refusals that earn a client a ban. No request waits for that.
class StrikeSharing {
 public:
  // Bans a client. It is called on the Redis client's loop.
  using Convict = std::function<void(Address client, const std::string& limit, bool pretend)>;

  StrikeSharing(EventLoop& loop, RedisClient& redis, RedisRoom& room, const RedisScript& borrow,
                Convict convict);

  // Safe from any thread.
  void add(const Strike& strike);

 private:
  struct Strikes {
    Meter meter;
    Address address;
    bool is_enforced = true;
    std::int64_t count = 0;
  };
  using Offender = std::pair<std::string, Prefix>;  // a limit's name and a client

  void report();
  void report(const Offender& offender, const Strikes& strikes);

  EventLoop& loop_;
  RedisClient& redis_;
  RedisRoom& room_;
  const RedisScript& borrow_;
  const Convict convict_;
  Timer timer_;
  std::mutex mutex_;
  absl::flat_hash_map<Offender, Strikes> unreported_;
};

}  // namespace rlbpf
