#include "limiter/algorithms.hpp"

#include <algorithm>
#include <limits>

#include "limiter/time_log.hpp"

namespace rlbpf {
namespace {

// Between these lies how much of its budget a key has used.
constexpr std::uint16_t kSpentAtOnce = 1;
constexpr std::uint16_t kSpent = 65534;
constexpr std::uint16_t kInFlight = 65535;

constexpr int kTickBits = 20;  // about a millisecond

// What was owed when the rate changed stays the same number of tokens. That was at the apply, unless
// a request of the earlier policy has come since.
void change_rate(Usage& usage, const Meter& meter, Nanos now) {
  const std::uint32_t idle_ticks = static_cast<std::uint32_t>(now >> kTickBits) - usage.moment;
  const Nanos since = std::max(meter.applied_at, ((now >> kTickBits) - idle_ticks) << kTickBits);
  if (usage.interval != 0 && usage.expires > since) {
    const double tokens = static_cast<double>(usage.expires - since) / static_cast<double>(usage.interval);
    const double kept = std::min(tokens, static_cast<double>(meter.capacity));
    usage.expires = since + static_cast<Nanos>(kept * static_cast<double>(meter.interval));
  }
  usage.interval = meter.interval;
}

// Each algorithm takes `cost` 1 to charge a request and 0 to look.

// `expires` is when the bucket will be full again.
Outcome token_bucket(Usage& usage, const Meter& meter, Nanos now, int cost) {
  const Nanos depth = meter.capacity * meter.interval;
  if (usage.interval != meter.interval) change_rate(usage, meter, now);
  usage.moment = static_cast<std::uint32_t>(now >> kTickBits);
  Nanos owed = std::clamp<Nanos>(usage.expires - now, 0, depth);
  const bool allowed = owed + meter.interval <= depth;
  const std::int64_t count = (owed == 0 ? 0 : divide_up(owed, meter.interval)) + cost;
  if (allowed || meter.count_denied) owed = std::min(depth, owed + cost * meter.interval);
  usage.expires = now + owed;
  return {allowed, count, owed, std::max<Nanos>(0, owed + meter.interval - depth)};
}

Outcome fixed_window(Usage& usage, const Meter& meter, Instant now, int cost) {
  const std::int64_t id = now.wall / meter.period;
  // A thread that read its clock just before the boundary must not wipe the window that followed it.
  const bool just_behind =
      usage.moment == static_cast<std::uint32_t>(id + 1) &&
      (id + 1) * meter.period - now.wall < std::min(meter.period / 8, 100 * kMillisecond);
  const std::int64_t current = just_behind ? id + 1 : id;
  if (usage.moment != static_cast<std::uint32_t>(current)) usage.count = 0;
  usage.moment = static_cast<std::uint32_t>(current);
  const Nanos left = (current + 1) * meter.period - now.wall;
  usage.expires = now.steady + left;
  const bool allowed = usage.count < meter.capacity;
  const std::int64_t count = usage.count + cost;
  if (allowed || meter.count_denied) usage.count = count;
  return {allowed, count, left, usage.count < meter.capacity ? 0 : left, current};
}

// Only the newest `capacity` times can decide anything, so a flood of counted refusals costs no memory.
Outcome sliding_window(Usage& usage, const Meter& meter, Nanos now, int cost) {
  if (usage.log == nullptr) usage.log = new TimeLog;
  TimeLog& log = *usage.log;
  const auto capacity = static_cast<std::size_t>(meter.capacity);
  if (log.size() > 0) now = std::max(now, log[log.size() - 1]);
  while (log.size() > 0 && (log[0] <= now - meter.period || log.size() > capacity)) log.drop_oldest();
  const bool allowed = log.size() < capacity;
  const auto count = static_cast<std::int64_t>(log.size()) + cost;
  if (cost > 0 && (allowed || meter.count_denied)) {
    if (!allowed) log.drop_oldest();
    log.add(now);
  }
  usage.expires = log.size() == 0 ? 0 : log[log.size() - 1] + meter.period;
  const Nanos next_free = log.size() == 0 ? 0 : log[0] + meter.period - now;
  return {allowed, count, next_free, log.size() < capacity ? 0 : next_free, now};
}

void set_in_flight(Usage& usage, std::int64_t count) {
  usage.count = count;
  usage.expires = count > 0 ? std::numeric_limits<Nanos>::max() : 0;
}

Outcome concurrency(Usage& usage, const Meter& meter, int cost) {
  const bool allowed = usage.count < meter.capacity;
  const std::int64_t count = usage.count + cost;
  if (allowed) set_in_flight(usage, count);
  return {allowed, count, kSecond, usage.count < meter.capacity ? 0 : kSecond};
}

Outcome run(Usage& usage, const Meter& meter, Instant now, int cost) {
  if (usage.algorithm != meter.algorithm) {
    forget(usage);
    usage.algorithm = meter.algorithm;
  }
  switch (meter.algorithm) {
    case Algorithm::token_bucket: return token_bucket(usage, meter, now.steady, cost);
    case Algorithm::fixed_window: return fixed_window(usage, meter, now, cost);
    case Algorithm::sliding_window: return sliding_window(usage, meter, now.steady, cost);
    default: return concurrency(usage, meter, cost);
  }
}

}  // namespace

Outcome charge(Usage& usage, const Meter& meter, Instant now) {
  const Outcome outcome = run(usage, meter, now, 1);
  if (meter.algorithm == Algorithm::concurrency) {
    usage.standing = kInFlight;
  } else if (outcome.count <= 1) {
    // All that a made-up key reaches with its one request.
    usage.standing = meter.capacity == 1 ? kSpentAtOnce : 0;
  } else {
    const float used = std::min(1.0F, static_cast<float>(outcome.count) / static_cast<float>(meter.capacity));
    usage.standing = kSpentAtOnce + 1 + static_cast<std::uint16_t>(used * (kSpent - kSpentAtOnce - 1));
  }
  return outcome;
}

Outcome peek(Usage& usage, const Meter& meter, Instant now) {
  const Outcome outcome = run(usage, meter, now, 0);
  // A refusal that is foreseen is never charged, and must protect its key all the same.
  if (!outcome.allowed) usage.standing = std::max(usage.standing, kSpent);
  return outcome;
}

void refund(Usage& usage, const Meter& meter, std::int64_t receipt) {
  if (usage.algorithm != meter.algorithm) return;
  switch (meter.algorithm) {
    case Algorithm::token_bucket: usage.expires -= usage.interval; break;
    case Algorithm::fixed_window:
      if (usage.moment == static_cast<std::uint32_t>(receipt) && usage.count > 0) --usage.count;
      break;
    case Algorithm::sliding_window:
      if (usage.log != nullptr) usage.log->remove(receipt);
      break;
    case Algorithm::concurrency: set_in_flight(usage, std::max<std::int64_t>(0, usage.count - 1)); break;
  }
}

void forget(Usage& usage) {
  if (usage.algorithm == Algorithm::sliding_window) delete usage.log;
  usage = Usage{};
}

}  // namespace rlbpf
