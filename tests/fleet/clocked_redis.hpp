#pragma once

#include <sys/types.h>

#include "fleet/borrow_call.hpp"
#include "support/temporary_folder.hpp"

namespace rlbpf::test {

// A real redis-server that runs the real script, on a clock that the caller sets.
class ClockedRedis {
 public:
  static bool is_installed();

  ClockedRedis();
  ~ClockedRedis();

  // `times` is what the gateway believes, and `now` what Redis's clock says.
  std::optional<Grant> borrow(const Borrowing& call, CallTimes times, Nanos now,
                              std::optional<std::int64_t> most_keys = {});
  std::unique_ptr<redisReply, void (*)(void*)> command(const RedisCommand& words);

 private:
  TemporaryFolder folder_;
  pid_t process_ = 0;
  redisContext* connection_ = nullptr;
  std::string digest_;
};

}  // namespace rlbpf::test
