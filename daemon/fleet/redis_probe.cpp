#include "fleet/redis_probe.hpp"

#include <array>
#include <limits>

#include "base/text.hpp"
#include "fleet/borrow_call.hpp"

namespace rlbpf {
namespace {

constexpr std::array kProbedAlgorithms{Algorithm::token_bucket, Algorithm::fixed_window,
                                       Algorithm::sliding_window};

// Deletes the key, then tries harmlessly each command that limits and bans need, because Redis does not say
// which one it denied to a script. It is sent by EVAL, which tests that command too.
constexpr std::string_view kSweep = R"(local k = KEYS[1]
for _, c in ipairs({{'DEL', k}, {'TIME'}, {'GET', k}, {'SET', k, 1, 'XX'}, {'PEXPIRE', k, 1}, {'PTTL', k},
  {'ZADD', k, 'XX', 0, ''}, {'ZREM', k, ''}, {'ZSCORE', k, ''}, {'ZCARD', k},
  {'ZRANGE', k, 0, 0}, {'ZRANGEBYSCORE', k, 0, 0}, {'ZREMRANGEBYSCORE', k, 0, 0}}) do
  local r = redis.pcall(unpack(c))
  if type(r) == 'table' and r.err then return c[1] .. ': ' .. r.err end
end
return '')";

const RedisScript& probed_script() {
  static const RedisScript kScript(std::string(kRedisClock).append(borrow_script()));
  return kScript;
}

RedisCommand trial_borrowing(const std::string& key, Algorithm algorithm, Nanos deadline) {
  const Borrowing borrowing{.key = {.meter = {.algorithm = algorithm, .capacity = 8}}, .needed = 1};
  RedisCommand command = borrow_arguments(borrowing, {.deadline = deadline, .check_window = false});
  command.insert(command.begin(), {"EVALSHA", probed_script().digest, "1", key});
  return command;
}

}  // namespace

RedisProbe::RedisProbe(const std::string& key, std::optional<std::size_t> turn) {
  for (const Algorithm algorithm : kProbedAlgorithms) {
    if (turn && algorithm != kProbedAlgorithms[*turn % kProbedAlgorithms.size()]) continue;
    commands_.insert(commands_.end(), turn ? 1 : 2,
                     trial_borrowing(key, algorithm, std::numeric_limits<Nanos>::max()));
    steps_.resize(commands_.size(), algorithm == Algorithm::token_bucket ? Step::bucket : Step::window);
    commands_.push_back({"EVAL", std::string(kSweep), "1", key});
    steps_.push_back(Step::sweep);
  }
}

RedisCommand RedisProbe::loading(const std::string& key) {
  RedisCommand command = trial_borrowing(key, Algorithm::token_bucket, 0);
  command[0] = "EVAL";
  command[1] = probed_script().text;
  return command;
}

bool RedisProbe::take(const redisReply& reply) {
  const Step step = steps_[taken_++];
  const std::string_view text = text_of(reply);
  if (step == Step::sweep) {
    // This error names the denied command, so it replaces an earlier one.
    if (!text.empty()) trouble_ = printable(text);
  } else if (text.starts_with("NOSCRIPT")) {
    lacks_script_ = true;
  } else if (says_out_of_memory(text)) {
    if (trouble_.empty()) trouble_ = "OOM: it is at its maxmemory, and takes no new keys";
  } else if (const auto grant = read_grant(reply); !grant || grant->tokens != 1) {
    is_fatal_ |= step == Step::bucket;
    if (trouble_.empty())
      trouble_ = reply.type == REDIS_REPLY_ERROR ? printable(text) : "it runs the script to a wrong result";
  }
  return taken_ == steps_.size();
}

}  // namespace rlbpf
