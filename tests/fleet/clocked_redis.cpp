#include "fleet/clocked_redis.hpp"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>

namespace rlbpf::test {
namespace {

constexpr const char* kServer = "/usr/bin/redis-server";

// Keys expire by the real clock, so none may here.
constexpr std::string_view kInjectedClock = R"(
local now, real = tonumber(table.remove(ARGV)), redis.call
local redis = {pcall = redis.pcall, call = function(name, key, value, ...)
  if name == 'SET' then return real(name, key, value) end
  if name == 'PEXPIRE' then return end
  if value then return real(name, key, value, ...) end
  return real(name, key)
end}
)";

}  // namespace

bool ClockedRedis::is_installed() { return access(kServer, X_OK) == 0; }

ClockedRedis::ClockedRedis() {
  const std::string socket = folder_ / "redis.sock";
  process_ = fork();
  if (process_ == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    execl(kServer, kServer, "--port", "0", "--unixsocket", socket.c_str(), "--save", "", "--logfile",
          "/dev/null", nullptr);
    _exit(1);
  }
  for (const Nanos end = steady_now() + 30 * kSecond;
       (connection_ = redisConnectUnix(socket.c_str()))->err != 0; usleep(2000)) {
    redisFree(connection_);
    if (steady_now() > end) throw std::runtime_error("redis-server did not start");
  }
  digest_ = text_of(*command({"SCRIPT", "LOAD", std::string(kInjectedClock).append(borrow_script())}));
}

ClockedRedis::~ClockedRedis() {
  redisFree(connection_);
  kill(process_, SIGKILL);
  waitpid(process_, nullptr, 0);
}

std::unique_ptr<redisReply, void (*)(void*)> ClockedRedis::command(const RedisCommand& words) {
  std::vector<const char*> texts;
  texts.reserve(words.size());
  for (const std::string& word : words) texts.push_back(word.c_str());
  std::unique_ptr<redisReply, void (*)(void*)> reply(
      static_cast<redisReply*>(
          redisCommandArgv(connection_, static_cast<int>(texts.size()), texts.data(), nullptr)),
      freeReplyObject);
  if (!reply || reply->type == REDIS_REPLY_ERROR)
    throw std::runtime_error(reply ? reply->str : connection_->errstr);
  return reply;
}

std::optional<Grant> ClockedRedis::borrow(const Borrowing& call, CallTimes times, Nanos now,
                                          std::optional<std::int64_t> most_keys) {
  RedisCommand words = borrow_arguments(call, times, most_keys);
  words.insert(words.begin(),
               {"EVALSHA", digest_, "1", counter_key(call.key.meter, call.name, times.server_time)});
  words.push_back(std::to_string(now / kMicrosecond));
  return read_grant(*command(words));
}

}  // namespace rlbpf::test
