#include "limiter/algorithms.hpp"

#include <algorithm>
#include <limits>

#include "limiter/time_log.hpp"

namespace rlbpf {
namespace {

// Values of Usage::worth. Between the first two, it grows with the part of its budget that a key has used.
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
    const std::int64_t most = usage.is_overdrawn ? kLongestDebt / meter.interval : meter.ceiling();
    const double kept = std::min(tokens, static_cast<double>(most));
    usage.expires = since + static_cast<Nanos>(kept * static_cast<double>(meter.interval));
  }
  usage.interval = meter.interval;
}

struct Operation {
  enum Kind { peek, take, debit } kind = peek;
  std::int64_t amount = 1;

  std::int64_t asked() const { return kind == peek ? 0 : amount; }
  bool is_counted(bool allowed, const Meter& meter) const {
    return kind == debit || (kind == take && (allowed || meter.count_denied));
  }
};

// `expires` is when the bucket will be full again.
Outcome token_bucket(Usage& usage, const Meter& meter, Nanos now, Operation operation) {
  const Nanos depth = meter.capacity * meter.interval;
  if (usage.interval != meter.interval) change_rate(usage, meter, now);
  usage.moment = static_cast<std::uint32_t>(now >> kTickBits);
  Nanos owed = std::clamp<Nanos>(usage.expires - now, 0,
                                 usage.is_overdrawn ? kLongestDebt : meter.ceiling() * meter.interval);
  Nanos price = 0;
  if (__builtin_mul_overflow(operation.amount, meter.interval, &price) || price > kLongestDebt)
    price = kLongestDebt;
  const bool allowed = owed + price <= depth;
  const std::int64_t count = (owed == 0 ? 0 : divide_up(owed, meter.interval)) + operation.asked();
  if (operation.is_counted(allowed, meter))
    owed = std::max(owed, std::min(operation.kind == Operation::debit ? kLongestDebt : depth, owed + price));
  usage.expires = now + owed;
  usage.is_overdrawn = owed > meter.ceiling() * meter.interval;
  return {allowed, count, owed, std::max<Nanos>(0, owed + price - depth), now};
}

Outcome fixed_window(Usage& usage, const Meter& meter, Instant now, Operation operation) {
  const std::int64_t id = meter.window_at(now.wall);
  // A thread that read its clock just before the boundary must not wipe the window that followed it.
  const bool just_behind = usage.moment == static_cast<std::uint32_t>(id + 1) &&
                           meter.start_of(id + 1) - now.wall < std::min(meter.period / 8, 100 * kMillisecond);
  const std::int64_t current = just_behind ? id + 1 : id;
  if (usage.moment != static_cast<std::uint32_t>(current)) usage.count = 0;
  usage.moment = static_cast<std::uint32_t>(current);
  const Nanos left = meter.start_of(current + 1) - now.wall;
  usage.expires = now.steady + left;
  const bool allowed = usage.count + operation.amount <= meter.capacity;
  const std::int64_t count = usage.count + operation.asked();
  if (operation.is_counted(allowed, meter)) usage.count = std::min(count, kLargestCount);
  return {allowed, count, left, usage.count + operation.amount <= meter.capacity ? 0 : left, current};
}

// Until the oldest `amount` has left the window.
Nanos time_to_free(const TimeLog& log, const Meter& meter, Nanos now, std::int64_t amount) {
  if (amount <= 0) return 0;
  if (amount > log.total()) return meter.period;
  for (std::size_t i = 0; i < log.size(); ++i) {
    if ((amount -= log[i].amount) <= 0) return log[i].time + meter.period - now;
  }
  return meter.period;
}

Outcome sliding_window(Usage& usage, const Meter& meter, Nanos now, Operation operation) {
  if (usage.log == nullptr) usage.log = new TimeLog;
  TimeLog& log = *usage.log;
  if (log.size() > 0) now = std::max(now, Nanos{log[log.size() - 1].time});
  while (log.size() > 0 && log[0].time <= now - meter.period) log.drop_oldest(log[0].amount);
  const std::int64_t kept = amount_kept(meter);
  log.drop_oldest(log.total() - kept);
  const bool allowed = log.total() + operation.amount <= meter.capacity;
  const std::int64_t count = log.total() + operation.asked();
  if (operation.is_counted(allowed, meter)) {
    // An entry leaves all at once, so one that is far above any capacity need not be exact.
    constexpr std::int64_t kLargestEntry = std::numeric_limits<std::int32_t>::max();
    const auto amount = static_cast<std::int32_t>(std::min({operation.amount, kept, kLargestEntry}));
    log.drop_oldest(log.total() + amount - kept);
    log.add(now, amount);
  }
  usage.expires = log.size() == 0 ? 0 : log[log.size() - 1].time + meter.period;
  return {allowed, count, time_to_free(log, meter, now, log.size() == 0 ? 0 : 1),
          time_to_free(log, meter, now, log.total() + operation.amount - meter.capacity), now};
}

void set_in_flight(Usage& usage, std::int64_t count) {
  usage.count = count;
  usage.expires = count > 0 ? std::numeric_limits<Nanos>::max() : 0;
}

Outcome concurrency(Usage& usage, const Meter& meter, Operation operation) {
  const bool allowed = usage.count + operation.amount <= meter.capacity;
  const std::int64_t count = usage.count + operation.asked();
  if (allowed) set_in_flight(usage, count);
  return {allowed, count, kSecond, usage.count + operation.amount <= meter.capacity ? 0 : kSecond};
}

Outcome run(Usage& usage, const Meter& meter, Instant now, Operation operation) {
  if (usage.algorithm != meter.algorithm) {
    forget(usage);
    usage.algorithm = meter.algorithm;
  }
  switch (meter.algorithm) {
    case Algorithm::token_bucket: return token_bucket(usage, meter, now.steady, operation);
    case Algorithm::fixed_window: return fixed_window(usage, meter, now, operation);
    case Algorithm::sliding_window: return sliding_window(usage, meter, now.steady, operation);
    default: return concurrency(usage, meter, operation);
  }
}

Outcome appraised(Usage& usage, const Meter& meter, const Outcome& outcome) {
  if (meter.algorithm == Algorithm::concurrency) {
    usage.worth = kInFlight;
  } else if (outcome.count <= 1) {
    // A key that is seen once may be made up, so it is the first to be forgotten.
    usage.worth = meter.capacity == 1 ? kSpentAtOnce : 0;
  } else {
    const float used = std::min(1.0F, static_cast<float>(outcome.count) / static_cast<float>(meter.capacity));
    usage.worth = kSpentAtOnce + 1 + static_cast<std::uint16_t>(used * (kSpent - kSpentAtOnce - 1));
  }
  return outcome;
}

}  // namespace

Outcome charge(Usage& usage, const Meter& meter, Instant now, std::int64_t amount) {
  return appraised(usage, meter, run(usage, meter, now, {Operation::take, amount}));
}

Outcome debit(Usage& usage, const Meter& meter, Instant now, std::int64_t amount) {
  return appraised(usage, meter, run(usage, meter, now, {Operation::debit, amount}));
}

Outcome peek(Usage& usage, const Meter& meter, Instant now, std::int64_t amount) {
  const Outcome outcome = run(usage, meter, now, {Operation::peek, amount});
  // A refusal that is foreseen is never charged, and must protect its key all the same.
  if (!outcome.allowed) usage.worth = std::max(usage.worth, kSpent);
  return outcome;
}

void refund(Usage& usage, const Meter& meter, std::int64_t receipt, std::int64_t amount) {
  if (usage.algorithm != meter.algorithm) return;
  switch (meter.algorithm) {
    case Algorithm::token_bucket:
      if (usage.interval > 0)
        usage.expires -= std::min(amount, kLongestDebt / usage.interval) * usage.interval;
      break;
    case Algorithm::fixed_window:
      if (usage.moment == static_cast<std::uint32_t>(receipt)) usage.count -= std::min(amount, usage.count);
      break;
    case Algorithm::sliding_window:
      if (usage.log != nullptr) usage.log->remove(receipt, amount);
      break;
    case Algorithm::concurrency: set_in_flight(usage, std::max<std::int64_t>(0, usage.count - amount)); break;
  }
}

void assign(Usage& usage, const Meter& meter, Instant now, const Outcome& state) {
  constexpr std::int64_t kSlices = 8;
  forget(usage);
  if (meter.algorithm == Algorithm::sliding_window) {
    // Only the oldest entry's time is known. Spreading the rest evenly from there is right for a steady
    // client, and frees a burst late.
    const Nanos age = std::clamp<Nanos>(meter.period - state.reset_after, 0, meter.period - 1);
    const std::int64_t slices = std::min(state.count, kSlices);
    for (std::int64_t i = 0; i < slices; ++i) {
      const std::int64_t amount = state.count * (i + 1) / slices - state.count * i / slices;
      debit(usage, meter, now + (slices == 1 ? -age : age * i / (slices - 1) - age), amount);
    }
  } else {
    debit(usage, meter, now, state.count);
  }
  if (meter.algorithm == Algorithm::token_bucket) usage.expires = now.steady + state.reset_after;
  appraised(usage, meter, state);
}

// Only the newest entries can affect a decision, so a flood of counted refusals costs no memory. But a late
// refund makes older entries matter again.
std::int64_t amount_kept(const Meter& meter) {
  if (!meter.settles_later) return meter.ceiling();
  return meter.count_denied ? 2 * meter.ceiling() : kLargestCount;
}

void forget(Usage& usage) {
  if (usage.algorithm == Algorithm::sliding_window) delete usage.log;
  usage = Usage{};
}

}  // namespace rlbpf
