#include "fleet/roster.hpp"

#include <set>

#include "base/text.hpp"
#include "fleet/borrow_call.hpp"

namespace rlbpf {
namespace {

constexpr std::string_view kRosterKey = "@gateways:1";
constexpr Nanos kBeatPeriod = 500 * kMillisecond;
// Gateways come and go in groups, and shares are too large until all have heard of it.
constexpr Nanos kQuickBeatPeriod = 100 * kMillisecond;
constexpr Nanos kTimeToSettle = 1500 * kMillisecond;

// A sorted set of "id<tab>description", scored by when each was last heard. The member "shares" has the time
// at which any gateway last used one, negated. ZREM comes first, as a full Redis then allows the rest.
const RedisScript kBeat(std::string(kRedisClock) + R"(
local key, id, entry, last_entry, tidies, has_used = KEYS[1], ARGV[1], ARGV[2], ARGV[3], ARGV[4] == '1', ARGV[5] == '1'
local function whole(number) return string.format('%.0f', number) end
local is_member = redis.call('ZREM', key, last_entry) == 1
if tidies then
  for _, other in ipairs(redis.call('ZRANGEBYSCORE', key, 0, '+inf')) do
    if string.sub(other, 1, #id + 1) == id .. '\t' then is_member = redis.call('ZREM', key, other) == 1 end
  end
  redis.call('ZREMRANGEBYSCORE', key, 0, whole(now - ARGV[#ARGV]))
end
local last_use = -tonumber(redis.call('ZSCORE', key, 'shares') or 0)
redis.call('ZADD', key, whole(now), entry)
if has_used then redis.call('ZADD', key, whole(-now), 'shares') end
redis.call('PEXPIRE', key, whole(ARGV[#ARGV] / 1000))
local reply = {now, is_member and 0 or last_use}
for i = 6, #ARGV do
  -- An ACL that was written for an earlier release lacks ZCOUNT, which only saves time.
  local since = whole(now - ARGV[i])
  local count = redis.pcall('ZCOUNT', key, since, '+inf')
  reply[#reply + 1] = type(count) == 'number' and count or #redis.call('ZRANGEBYSCORE', key, since, '+inf')
end
return reply)");

const RedisScript kList(std::string(kRedisClock) + R"(
local reply = redis.call('ZRANGEBYSCORE', KEYS[1], 0, '+inf', 'WITHSCORES')
table.insert(reply, 1, now)
return reply)");

}  // namespace

Roster::Roster(EventLoop& loop, RedisClient& redis, Shares& shares, std::string id,
               std::function<void(Nanos)> note_round_trip)
    : redis_(redis),
      shares_(shares),
      id_(std::move(id)),
      note_round_trip_(std::move(note_round_trip)),
      timer_(loop, [this] { beat(); }) {
  timer_.start(0);
}

void Roster::describe(std::string description) {
  if (std::exchange(description_, description) != description) timer_.start(0);
}

void Roster::beat() {
  const Nanos now = steady_now();
  const bool may_call = !is_calling_ && redis_.usable();
  timer_.start(!may_call                           ? kQuickBeatPeriod / 10
               : now - changed_at_ < kTimeToSettle ? kQuickBeatPeriod
                                                   : kBeatPeriod);
  if (!may_call) return;
  const std::string entry = id_ + "\t" + description_;
  const bool has_used = shares_.was_used();
  RedisCommand arguments{id_, entry, std::exchange(last_entry_, entry), must_tidy_ ? "1" : "0",
                         has_used ? "1" : "0"};
  for (const Nanos age : Membership::kAges) arguments.push_back(microseconds(age));
  is_calling_ = true;
  redis_.run(kBeat, redis_.key(kRosterKey), std::move(arguments),
             [this, now, has_used](const redisReply* reply) {
               is_calling_ = false;
               must_tidy_ = !is_array(reply, 2 + Membership::kAges.size());
               if (!must_tidy_) return take_reply(*reply, now);
               if (has_used) shares_.note_use();
             });
}

void Roster::take_reply(const redisReply& reply, Nanos sent) {
  const Nanos now = steady_now();
  note_round_trip_(now - sent);
  const auto number = [&](std::size_t index) { return integer_of(*reply.element[index]).value_or(0); };
  if (!std::exchange(has_joined_, true) && number(1) > 0)
    membership_.last_use_before_joining = now - (number(0) - number(1)) * kMicrosecond;
  // An entry of the daemon that this one has replaced may be left.
  must_tidy_ = number(2) < last_count_;
  if (std::exchange(last_count_, number(2)) != number(2)) {
    changed_at_ = now;
    timer_.start(kQuickBeatPeriod);
  }
  // After a flush the others are missing only until their next heartbeat.
  const bool may_shrink = now - changed_at_ >= kTimeToSettle;
  for (std::size_t i = 0; i < membership_.gateways.size(); ++i)
    membership_.gateways[i] =
        std::max({number(2 + i), may_shrink ? 0 : membership_.gateways[i], std::int64_t{1}});
  shares_.follow(membership_);
}

void Roster::list(std::function<void(std::optional<std::vector<Gateway>>)> done) {
  redis_.run(kList, redis_.key(kRosterKey), {}, [done = std::move(done)](const redisReply* reply) {
    if (reply == nullptr) return done(std::nullopt);
    const auto time_at = [&](std::size_t index) {
      return integer_of(*reply->element[index]).value_or(0) * kMicrosecond;
    };
    std::vector<Gateway> gateways;
    std::set<std::string_view> seen;
    // From the end, so that a gateway's newest entry is the one kept.
    for (std::size_t end = reply->elements; end >= 3; end -= 2) {
      std::string_view entry = text_of(*reply->element[end - 2]);
      if (const std::string_view id = take_until(entry, '\t'); seen.insert(id).second)
        gateways.push_back({std::string(id), std::string(entry), time_at(0) - time_at(end - 1)});
    }
    done(std::move(gateways));
  });
}

}  // namespace rlbpf
