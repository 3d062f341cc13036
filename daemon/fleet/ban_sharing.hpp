#pragma once

#include <absl/container/flat_hash_map.h>

#include <deque>

#include "fleet/redis_client.hpp"
#include "limiter/ban_list.hpp"

namespace rlbpf {

// Keeps a log of bans in Redis that every gateway writes to and follows. The last entry for a prefix holds,
// but an automatic ban does not replace a manual one. It runs on the Redis client's loop.
class BanSharing {
 public:
  using Receive = std::function<void(const Ban&)>;

  BanSharing(EventLoop& loop, RedisClient& redis, Receive receive);

  // Tries until Redis has it.
  void publish(const Ban& ban);
  // Publishes a ban or removal that was made here before a restart, unless the log has a newer entry.
  void offer(const Ban& ban);

 private:
  struct Known {
    Nanos needed_until = 0;  // the end of its longest entry in the log, which a later one must outlast
    std::optional<Ban> own;  // to publish again if Redis loses the log
    bool in_log = false;
    std::string awaited;  // our newest entry, until it comes back: those before it are stale
    bool queued = false;
    bool overridden = false;  // by an entry that came while ours was awaited
  };

  void exchange();
  void take_reply(const redisReply& reply);
  void take_entry(std::string_view entry, Nanos offset);
  void take_while_pending(Known& known, const Ban& ban, bool outlasts_own);
  void publish_missing();

  RedisClient& redis_;
  const Receive receive_;
  Timer timer_;
  absl::flat_hash_map<Prefix, Known> known_;
  std::deque<Prefix> outbox_;
  std::string epoch_;
  std::int64_t cursor_ = 0;
  Nanos next_review_ = 0;
  bool calling_ = false;
};

}  // namespace rlbpf
