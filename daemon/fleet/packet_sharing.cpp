#include "fleet/packet_sharing.hpp"

#include "fleet/borrow_call.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kPeriod = 100 * kMillisecond;
// A source is heavy once it uses this much of its bucket's time within kMemory.
constexpr Nanos kHeavyUse = 100 * kMillisecond;
constexpr Nanos kMemory = 2 * kSecond;
// The kernel's reports are samples, whose noise must not cost a conforming source a packet.
constexpr Nanos kSlack = 150 * kMillisecond;
constexpr std::size_t kMostSources = 1 << 16;
constexpr std::size_t kMostCallsAtOnce = 1000;

// The key holds the time at which the bucket will be full. The bound on the debt frees a source within
// a few bursts' time, also after the clock is set back.
const RedisScript kCharge(std::string(kRedisClock) + R"(
local deadline, used, age, depth = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
if now > deadline then return {now, 0} end
local stored = redis.call('GET', KEYS[1])
-- After a write that needs no memory, a Redis that has none lets the script go on.
if stored then redis.call('PEXPIRE', KEYS[1], 5000) end
local debt = math.max(tonumber(stored or 0) - now, -age) + used
debt = math.min(debt, 10 * depth + 1e7)
redis.call('SET', KEYS[1], string.format('%.0f', now + debt), 'PX', math.ceil(math.max(0, debt) / 1000) + 5000)
return {now, debt})");

}  // namespace

PacketSharing::PacketSharing(EventLoop& loop, RedisClient& redis, PacketLimiter& kernel)
    : redis_(redis), kernel_(kernel), timer_(loop, [this] { exchange(); }) {
  timer_.start(kPeriod);
}

void PacketSharing::exchange() {
  timer_.start(kPeriod);
  const Nanos now = steady_now();
  kernel_.take_usage([&](const BucketUsage& usage) {
    if (!redis_.usable() || (sources_.size() == kMostSources && !sources_.contains(usage.bucket))) return;
    Source& source = sources_[usage.bucket];
    if (source.key.empty()) {
      source.key = redis_.key(fmt::format("@packets:{}:{}:{}1", usage.rule, usage.client.to_string(),
                                          usage.in_bytes ? 'b' : 'p'));
      source.since = now - kPeriod;
    }
    source.depth = usage.depth;
    source.unreported += usage.used;
  });

  std::size_t calls = 0;
  for (auto& [bucket, source] : sources_) {
    if (!source.calling && source.unreported >= (source.in_debt ? 1 : kHeavyUse) &&
        ++calls <= kMostCallsAtOnce)
      report(bucket, source, now);
  }
  absl::erase_if(sources_, [&](const auto& entry) {
    return !entry.second.calling && now - entry.second.since > kMemory;
  });
}

void PacketSharing::report(std::uint64_t bucket, Source& source, Nanos now) {
  RedisCommand arguments{microseconds(redis_.server_time(now + kSecond, source.key)),
                         microseconds(source.unreported), microseconds(now - source.since),
                         microseconds(source.depth)};
  source.unreported = 0;
  source.since = now;
  source.calling = true;
  redis_.run(kCharge, source.key, std::move(arguments), [this, bucket, now](const redisReply* reply) {
    const Nanos debt =
        is_array(reply, 2) ? integer_of(*reply->element[1]).value_or(0) * kMicrosecond - kSlack : 0;
    Source& answered = sources_.at(bucket);
    answered.calling = false;
    answered.in_debt = debt > 0;
    if (answered.in_debt) kernel_.raise_debt(bucket, now + debt);
  });
}

}  // namespace rlbpf
