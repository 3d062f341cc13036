#pragma once

#include "fleet/redis_client.hpp"
#include "fleet/shares.hpp"

namespace rlbpf {

// Keeps this gateway in Redis's list of the fleet, and learns how many others there are. It runs on the Redis
// client's loop.
class Roster {
 public:
  struct Gateway {
    std::string id;
    std::string description;  // as given to describe()
    Nanos silent_for = 0;
  };

  // `id` has no tab. `note_round_trip` is given the time that each heartbeat took.
  Roster(EventLoop& loop, RedisClient& redis, Shares& shares, std::string id,
         std::function<void(Nanos)> note_round_trip);

  // Sets this gateway's description, which the others can read. It is sent at once.
  void describe(std::string description);
  // Each gateway once, the most lately heard first. Nothing if Redis did not answer.
  void list(std::function<void(std::optional<std::vector<Gateway>>)> done);
  bool has_joined() const { return has_joined_; }

 private:
  void beat();
  void take_reply(const redisReply& reply, Nanos sent);

  RedisClient& redis_;
  Shares& shares_;
  const std::string id_;
  const std::function<void(Nanos)> note_round_trip_;
  Timer timer_;
  std::string description_;
  std::string last_entry_;
  Membership membership_;
  std::int64_t last_count_ = 0;
  Nanos changed_at_ = 0;
  bool has_joined_ = false;
  bool must_tidy_ = true;
  bool is_calling_ = false;
};

}  // namespace rlbpf
