#include "fleet/redis_room.hpp"

#include "fleet/borrow_call.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kMeasurePeriod = 2 * kSecond;
constexpr int kNewKeysBetweenMeasures = 500;
constexpr std::int64_t kBytesOfAKey = 400;  // generous, but for a long sliding window
constexpr std::int64_t kSamples = 200;

// An ACL may deny any of these, which only lifts that bound. Others' keys in the same database are estimated
// from a sample, once that matters.
const RedisScript kMeasure(std::string(kRedisClock) + R"(
local prefix, most_keys, samples = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local info, keys = redis.pcall('INFO', 'memory'), redis.pcall('DBSIZE')
if type(info) ~= 'string' then info = '' end
if type(keys) ~= 'number' then keys = 0 end
local function field(name) return string.match(info, '\n' .. name .. ':([%w-]+)') end
local used, most, foreign = tonumber(field('used_memory')) or 0, tonumber(field('maxmemory')) or 0, 0
if keys > most_keys / 2 or (most > 0 and used > most / 2) then
  for _ = 1, samples do
    local name = redis.pcall('RANDOMKEY')
    if type(name) == 'string' and string.sub(name, 1, #prefix) ~= prefix then foreign = foreign + 1 end
  end
end
return {now, keys, foreign, used, most, field('maxmemory_policy') or 'noeviction'})");

}  // namespace

RedisRoom::RedisRoom(EventLoop& loop, RedisClient& redis, std::int64_t most_keys)
    : redis_(redis), most_own_keys_(most_keys), timer_(loop, [this] { measure(); }), most_keys_(most_keys) {
  timer_.start(0);
}

std::int64_t RedisRoom::most_keys(bool is_known) {
  if (!is_known && ++new_keys_ == kNewKeysBetweenMeasures) timer_.start(0);
  return is_known ? most_keys_ : most_keys_ - std::min(most_keys_, most_own_keys_) / 16;
}

std::string RedisRoom::eviction_policy() const { return *eviction_policy_.load(); }

void RedisRoom::measure() {
  const bool may_call = !is_calling_ && redis_.usable();
  timer_.start(may_call ? kMeasurePeriod : 20 * kMillisecond);
  if (!may_call) return;
  is_calling_ = true;
  new_keys_ = 0;
  const auto masters = static_cast<std::int64_t>(redis_.health().masters);
  redis_.run(kMeasure, redis_.key(fmt::format("@probe:room:{}", ++turn_)),
             {redis_.key(""), std::to_string(most_own_keys_ / masters), std::to_string(kSamples)},
             [this](const redisReply* reply) {
               is_calling_ = false;
               if (is_array(reply, 6)) take_reply(*reply);
             });
}

void RedisRoom::take_reply(const redisReply& reply) {
  const auto number = [&](int index) { return integer_of(*reply.element[index]).value_or(0); };
  const std::int64_t keys = number(1), foreign = keys * number(2) / kSamples, used = number(3),
                     maxmemory = number(4);
  const std::string_view policy = text_of(*reply.element[5]);
  const bool evicts = maxmemory > 0 && policy != "noeviction";
  const std::size_t masters = redis_.health().masters;

  std::int64_t most = foreign + most_own_keys_ / static_cast<std::int64_t>(masters);
  std::int64_t fitting = keys + (maxmemory / 10 * 9 - used) / kBytesOfAKey;
  // A cache is always full, and makes room by itself.
  if (evicts) fitting = std::max(fitting, foreign + maxmemory / 10 / kBytesOfAKey);
  if (maxmemory > 0) most = std::clamp<std::int64_t>(fitting, 0, most);
  recent_.resize(masters == 1 ? 1 : 2 * masters, most);
  recent_[turn_ % recent_.size()] = most;
  most_keys_ = std::ranges::min(recent_);
  // Room may come back at any moment.
  if (most_keys_ - most_keys_ / 16 <= keys) timer_.start(kMeasurePeriod / 4);
  eviction_policy_ = std::make_shared<const std::string>(evicts ? policy : "");
}

}  // namespace rlbpf
