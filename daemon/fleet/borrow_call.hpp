#pragma once

#include <optional>

#include "fleet/loan.hpp"
#include "fleet/redis_client.hpp"

// Encodes a Borrowing as a call of borrow.lua, and decodes the reply.
namespace rlbpf {

// Sets the Lua variable `now` from Redis's clock.
constexpr std::string_view kRedisClock =
    "local time = redis.call('TIME') local now = time[1] * 1e6 + time[2]\n";

// A time as a script's argument.
inline std::string microseconds(Nanos time) { return std::to_string(time / kMicrosecond); }

// The text of borrow.lua. It needs a line before it that sets `now`, such as kRedisClock.
std::string_view borrow_script();
const RedisScript& erase_script();
// A counter's key in Redis, without the prefix. A fixed window's key changes with `server_time`.
std::string counter_key(const Meter& meter, std::string_view name, Nanos server_time);

struct CallTimes {
  Nanos server_time = 0;  // as given to counter_key()
  Nanos deadline = 0;     // on the server's clock
  bool check_window = true;
};

// The script makes no new key once the database holds `most_keys`.
RedisCommand borrow_arguments(const Borrowing& borrowing, CallTimes times,
                              std::optional<std::int64_t> most_keys = {});
bool says_full(const redisReply& reply);
// Nothing if the script declined to run.
std::optional<Grant> read_grant(const redisReply& reply);

}  // namespace rlbpf
