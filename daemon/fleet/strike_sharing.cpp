#include "fleet/strike_sharing.hpp"

#include "fleet/borrow_call.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kStrikePeriod = 20 * kMillisecond;
constexpr std::size_t kStrikeCallsAtOnce = 32;
constexpr std::size_t kMostOffenders = 1 << 14;

}  // namespace

StrikeSharing::StrikeSharing(EventLoop& loop, RedisClient& redis, RedisRoom& room, const RedisScript& borrow,
                             Convict convict)
    : loop_(loop),
      redis_(redis),
      room_(room),
      borrow_(borrow),
      convict_(std::move(convict)),
      timer_(loop, [this] { report(); }) {}

// Each gateway also counts its own strikes, so one that is dropped here only delays a ban.
void StrikeSharing::add(const Strike& strike) {
  const BanRule& rule = *strike.limit.ban;
  const std::lock_guard lock(mutex_);
  if (unreported_.size() >= kMostOffenders || !redis_.usable()) return;
  if (unreported_.empty()) loop_.post([this] { timer_.start(kStrikePeriod / 4); });
  Strikes& strikes = unreported_[{strike.limit.name, strike.client}];
  // With count_denied, Redis keeps only the newest `after` strikes.
  strikes = {{.algorithm = Algorithm::sliding_window,
              .count_denied = true,
              .capacity = rule.after,
              .period = rule.within},
             strike.address,
             strike.is_enforced,
             strikes.count + 1};
}

void StrikeSharing::report() {
  std::vector<std::pair<Offender, Strikes>> batch;
  {
    const std::lock_guard lock(mutex_);
    for (auto each = unreported_.begin(); each != unreported_.end() && batch.size() < kStrikeCallsAtOnce;) {
      batch.emplace_back(*each);
      unreported_.erase(each++);
    }
    if (!unreported_.empty()) timer_.start(kStrikePeriod);
  }
  for (const auto& [offender, strikes] : batch) report(offender, strikes);
}

void StrikeSharing::report(const Offender& offender, const Strikes& strikes) {
  const Nanos now = steady_now();
  const Borrowing call{
      .key = {.meter = strikes.meter}, .sent = now, .debits = {{static_cast<double>(strikes.count), now}}};
  const std::string key = redis_.key(counter_key(
      strikes.meter, fmt::format("@strikes:{}:{}", offender.first, offender.second.to_string()), 0));
  const CallTimes times{.deadline = redis_.server_time(now + kSecond, key)};
  redis_.run(borrow_, key, borrow_arguments(call, times, room_.most_keys(false)),
             [this, key, limit = offender.first, strikes](const redisReply* reply) {
               const std::optional<Grant> grant = reply != nullptr ? read_grant(*reply) : std::nullopt;
               if (!grant || grant->used < strikes.meter.capacity) return;
               redis_.run(erase_script(), key, {}, [](const redisReply*) {});
               convict_(strikes.address, limit, !strikes.is_enforced);
             });
}

}  // namespace rlbpf
