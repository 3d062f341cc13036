#include "fleet/ban_sharing.hpp"

#include "base/text.hpp"
#include "fleet/borrow_call.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kPollPeriod = 400 * kMillisecond;
constexpr Nanos kReviewPeriod = 10 * kSecond;
// How far two readings of one time can differ, having come through Redis.
constexpr Nanos kClockSlack = 20 * kMillisecond;
constexpr std::size_t kPage = 500;
constexpr std::size_t kHeaderElements = 3;

// The log is a sorted set of entries, scored by their order of arrival. Its first member is an epoch, which
// changes if the log is lost. Each entry starts with its expiry, and writers remove some that have expired.
const RedisScript kExchange(std::string(kRedisClock) + R"(
local key, cursor = KEYS[1], ARGV[2]
local epoch = redis.call('ZRANGEBYSCORE', key, 0, 0)[1] or ''
local top = tonumber(redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2] or 0)
-- A Redis that is out of memory lets a script go on once it has written, and ZREM needs no memory.
local function begin_writing() redis.call('ZREM', key, '') end
-- A caller that has read past the end knew a log that a failover or a restore has cut short.
if (epoch == '' and #ARGV > 3) or (epoch == ARGV[1] and top < tonumber(cursor) and epoch ~= '') then
  begin_writing()
  local ended = epoch
  epoch = string.format('epoch %.0f', now)
  redis.call('ZADD', key, 0, epoch)
  redis.call('ZREM', key, ended)
end
if #ARGV > 3 then
  begin_writing()
  local order = math.max(now, top + 1)
  local first = 1 + order % redis.call('ZCARD', key)
  for _, entry in ipairs(redis.call('ZRANGE', key, first, first + 4 * #ARGV)) do
    if tonumber(string.match(entry, '^%d+')) < now / 1000 then redis.call('ZREM', key, entry) end
  end
  local life = redis.call('PTTL', key)
  for i = 4, #ARGV do
    redis.call('ZADD', key, string.format('%.0f', order + i), ARGV[i])
    life = math.max(life, tonumber(string.match(ARGV[i], '^%d+')) - now / 1000, 1000)
  end
  redis.call('PEXPIRE', key, string.format('%.0f', life))
end
if epoch ~= ARGV[1] then cursor = 0 end
local found = redis.call('ZRANGEBYSCORE', key, '(' .. cursor, '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[3])
local reply = {now, epoch, tonumber(found[#found] or cursor)}
for i = 1, #found, 2 do reply[#reply + 1] = found[i] end
return reply)");

// "needed_until until length prefix ports limit origin reason", with tabs, in milliseconds of Redis's clock.
std::string encode(const Ban& ban, Nanos needed_until, Nanos offset) {
  std::string ports;
  for (const PortRange range : ban.ports) ports += fmt::format("{}-{},", range.first, range.last);
  return fmt::format("{}\t{}\t{}\t{}\t{}\t{}\t{}\t{}", (needed_until + offset) / kMillisecond,
                     (ban.until + offset) / kMillisecond, divide_up(ban.length, kMillisecond),
                     ban.prefix.to_string(), ports, ban.limit, ban.origin, ban.reason);
}

std::optional<std::pair<Ban, Nanos>> decode(std::string_view entry, Nanos offset) {
  constexpr Nanos kLatest = 100 * 365 * kDay / kMillisecond;
  const auto take_time = [&] {
    return std::clamp<Nanos>(parse_number<Nanos>(take_until(entry, '\t')).value_or(0), 0, kLatest) *
           kMillisecond;
  };
  const Nanos needed_until = take_time() - offset;
  Ban ban{.until = take_time() - offset, .length = take_time()};
  const auto prefix = Prefix::parse(take_until(entry, '\t'));
  if (!prefix) return std::nullopt;
  ban.prefix = *prefix;
  for (std::string_view range : split_any(take_until(entry, '\t'), ",")) {
    ban.ports.push_back({parse_number<std::uint16_t>(take_until(range, '-')).value_or(0),
                         parse_number<std::uint16_t>(range).value_or(0)});
  }
  for (std::string* text : {&ban.limit, &ban.origin, &ban.reason}) *text = printable(take_until(entry, '\t'));
  return std::pair(std::move(ban), needed_until);
}

}  // namespace

BanSharing::BanSharing(EventLoop& loop, RedisClient& redis, Receive receive)
    : redis_(redis), receive_(std::move(receive)), timer_(loop, [this] { exchange(); }) {
  timer_.start(0);
}

void BanSharing::publish(const Ban& ban) {
  Known& known = known_[ban.prefix];
  // Every gateway must see a removal, also one that is cut off for a while.
  known.needed_until = std::max({known.needed_until, ban.until + kSecond, steady_now() + kMinute});
  known.own = ban;
  known.in_log = true;
  if (!std::exchange(known.queued, true)) outbox_.push_back(ban.prefix);
  if (!calling_ && outbox_.size() == 1) timer_.start(0);
}

void BanSharing::offer(const Ban& ban) {
  known_.try_emplace(ban.prefix,
                     Known{.needed_until = std::max(ban.until, steady_now() + kMinute), .own = ban});
  next_review_ = 0;
}

void BanSharing::exchange() {
  const Nanos now = steady_now();
  timer_.start(kPollPeriod);
  if (calling_) return;
  if (!redis_.usable()) {
    if (outbox_.size() > BanList::kCapacity) {
      std::erase_if(outbox_, [&](const Prefix& prefix) {
        return known_.at(prefix).needed_until < now && known_.erase(prefix) > 0;
      });
    }
    return;
  }
  const std::string key = redis_.key("@bans:1");
  RedisCommand arguments{epoch_, std::to_string(cursor_), std::to_string(kPage)};
  std::vector<Prefix> sent;
  for (; !outbox_.empty() && sent.size() < kPage; outbox_.pop_front()) {
    Known& known = known_.at(sent.emplace_back(outbox_.front()));
    known.queued = false;
    known.awaited =
        arguments.emplace_back(encode(*known.own, known.needed_until, redis_.server_time(0, key)));
  }
  calling_ = true;
  redis_.run(kExchange, key, std::move(arguments), [this, sent](const redisReply* reply) {
    calling_ = false;
    if (is_array(reply, kHeaderElements) && integer_of(*reply->element[2])) return take_reply(*reply);
    for (const Prefix& prefix : sent) {
      if (!std::exchange(known_.at(prefix).queued, true)) outbox_.push_back(prefix);
    }
  });
}

void BanSharing::take_reply(const redisReply& reply) {
  if (const std::string_view epoch = text_of(*reply.element[1]); epoch != epoch_) {
    epoch_ = epoch;
    next_review_ = 0;
    for (auto& [prefix, known] : known_) known.in_log = false;
  }
  cursor_ = integer_of(*reply.element[2]).value_or(0);
  const Nanos offset = integer_of(*reply.element[0]).value_or(0) * kMicrosecond - steady_now();
  const auto entries = std::span(reply.element, reply.elements).subspan(kHeaderElements);
  for (const redisReply* entry : entries) take_entry(text_of(*entry), offset);
  if (entries.size() < kPage && steady_now() >= next_review_) publish_missing();
  if (entries.size() == kPage || !outbox_.empty()) timer_.start(0);
}

void BanSharing::take_entry(std::string_view entry, Nanos offset) {
  const auto decoded = decode(entry, offset);
  if (!decoded) return;
  const auto& [ban, needed_until] = *decoded;
  Known& known = known_[ban.prefix];
  const bool outlasts_own = needed_until > known.needed_until + kClockSlack;
  known.needed_until = std::max(known.needed_until, needed_until);
  const bool is_pending = known.queued || !known.awaited.empty();
  if (known.own && !is_pending && !known.in_log && ban.made_at() + kClockSlack < known.own->made_at()) return;
  known.in_log = true;
  if (entry == known.awaited) {
    known.awaited.clear();
    if (std::exchange(known.overridden, false)) receive_(*known.own);
  } else if (is_pending) {
    take_while_pending(known, ban, outlasts_own);
  } else {
    if (known.own && known.own->origin != ban.origin) known.own.reset();
    if (known.own) known.own = ban;
    receive_(ban);
  }
}

// Handles another gateway's entry while ours for the same prefix is on its way. Ours will come later in the
// log, and every gateway must reach the same result.
void BanSharing::take_while_pending(Known& known, const Ban& ban, bool outlasts_own) {
  if (outlasts_own) publish(*known.own);
  if (!ban.is_manual() || known.own->is_manual()) return;
  known.overridden = true;
  receive_(ban);
}

// Call it only after the log has been read to its end.
void BanSharing::publish_missing() {
  const Nanos now = steady_now();
  next_review_ = now + kReviewPeriod;
  absl::erase_if(known_,
                 [&](const auto& entry) { return entry.second.needed_until < now && !entry.second.queued; });
  for (auto& [prefix, known] : known_) {
    known.awaited.clear();
    if (known.own && !known.in_log) publish(*known.own);
  }
}

}  // namespace rlbpf
