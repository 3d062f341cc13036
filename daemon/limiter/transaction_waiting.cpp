// The two ways to wait. A bucket lends tokens that it has yet to gain, and holds the request until then, so
// requests leave in order and at its rate. For any other counter a request joins a line, whose first tries
// again.
#include <algorithm>
#include <limits>

#include "limiter/transaction.hpp"

namespace rlbpf {
namespace {

// How long a request waits for other requests' reserves to be refunded, so that a burst of correct logins is
// not refused by a limit on failed ones.
constexpr Nanos kPatienceForReserves = 5 * kSecond;
// A line polls this often, as nothing wakes it when another gateway gives tokens back.
constexpr Nanos kLookAgain = 100 * kMillisecond;

constexpr Meter kReserveCounter{.algorithm = Algorithm::concurrency,
                                .capacity = std::numeric_limits<std::int32_t>::max(),
                                .identity = -2};

Fingerprint reserves_of(const Step& step) {
  return KeyTable::fingerprint(0, step.counter.fingerprint, kReserveCounter);
}

bool is_worth_waiting_for_reserves(const Step& step) {
  const auto& counted = step.limit().counted;
  return counted && counted->spares_success() && step.enforced() && step.charge->rejection == Verdict::pass;
}

// A bucket with a queue has spent the limit's `wait` on that queue, so its requests join no line.
Nanos wait_in_line(const Step& step) { return step.counter.meter.queue > 0 ? 0 : step.charge->wait(); }

// The most that a counter can admit within the wait, where that is known.
std::int64_t most_in_line(const Step& step) {
  const Meter& meter = step.counter.meter;
  if (meter.algorithm == Algorithm::concurrency || is_worth_waiting_for_reserves(step))
    return std::numeric_limits<std::int64_t>::max();
  if (meter.algorithm == Algorithm::token_bucket) return 1;
  const double admitted =
      static_cast<double>(meter.capacity) * static_cast<double>(divide_up(wait_in_line(step), meter.period));
  return static_cast<std::int64_t>(std::min(1e15, admitted)) / std::max<std::int64_t>(1, step.charge->cost);
}

}  // namespace

Nanos Transaction::patience_of(const Step& step) {
  if (!step.enforced() || step.charge->rejection != Verdict::pass) return 0;
  return std::max(wait_in_line(step), is_worth_waiting_for_reserves(step) ? kPatienceForReserves : 0);
}

// A request that has waited already minds its own line alone, or two lines would trade their waiters for
// ever.
bool Transaction::is_behind_a_line() {
  for (Step& step : steps_) {
    if (seat_.is_taken() && !seat_.is_in(step.counter.fingerprint)) continue;
    const auto ahead = static_cast<std::int64_t>(
        patience_of(step) > 0 ? room_->ahead_of(seat_, step.counter.fingerprint) : 0);
    if (ahead == 0) continue;
    step.is_behind = seat_.is_taken() || ahead < most_in_line(step);
    step.met_reserves = is_worth_waiting_for_reserves(step);
    const Nanos retry_after = std::max(kSecond, wait_in_line(step));
    record(step, {false, step.counter.meter.capacity + ahead, retry_after, retry_after}, Step::State::peeked);
    next_ = steps_.size();
    return true;
  }
  return false;
}

// Before the charge, or another thread could meet a reserve that is not listed yet.
void Transaction::list_reserves(Instant now) {
  for (Step& step : steps_) {
    if (!is_worth_waiting_for_reserves(step)) continue;
    step.met_reserves = table_.charge(reserves_of(step), kReserveCounter, now).count > 1;
    step.is_listed_as_reserve = true;
  }
}

void Transaction::unlist_reserve(Step& step) {
  step.is_listed_as_reserve = false;
  table_.refund(reserves_of(step), kReserveCounter, 0);
}

void Transaction::note_hold(const Step& step, Instant now) {
  const Meter& meter = step.counter.meter;
  if (is_held_ || meter.queue == 0 || !step.enforced() || step.state != Step::State::charged ||
      !step.outcome.allowed)
    return;
  const Nanos until = now.steady + step.outcome.reset_after - (meter.capacity - meter.queue) * meter.interval;
  if (until <= std::max(held_until_, now.steady)) return;
  held_until_ = until;
  holder_ = &step;
}

bool Transaction::must_wait(Instant now) {
  if (refusal_ != nullptr) return refusal_->objection == Verdict::limited && join_line(now);
  return rejection_ == nullptr && held_until_ > 0 && !is_held_ && hold(now);
}

bool Transaction::hold(Instant now) {
  if (!room_->enter(seat_, WaitingRoom::kNoLine)) {
    Step& step = steps_[holder_ - steps_.data()];
    take_back(step, now);
    const Nanos left = held_until_ - now.steady;
    record(step, {false, step.outcome.count, step.outcome.reset_after, left}, Step::State::peeked);
    return false;
  }
  for (Step& step : steps_) {
    if (!step.holds_place()) continue;
    take_back(step, now);
    step.state = Step::State::pending;
  }
  is_held_ = true;
  pause(*holder_, held_until_);
  return true;
}

bool Transaction::join_line(Instant now) {
  Nanos until = 0;
  for (Step& step : steps_) {
    if (!step.enforced() || step.state == Step::State::skipped || step.outcome.allowed) continue;
    if (step.is_listed_as_reserve)
      step.met_reserves |= table_.peek(reserves_of(step), kReserveCounter, now).count > 1;
    const std::optional<Nanos> next = next_try(step, now);
    if (!next) return false;
    until = std::max(until, *next);
  }
  const Step& cause = *refusal_;
  const bool is_new = !seat_.is_taken();
  if (!room_->enter(seat_, cause.counter.fingerprint)) return false;
  // The nudge may have come just before this request joined the line.
  if (is_new && room_->ahead_of(seat_, cause.counter.fingerprint) == 0)
    until = std::min(until, now.steady + kMillisecond);
  start_over(now);
  pause(cause, until);
  return true;
}

std::optional<Nanos> Transaction::next_try(const Step& step, Instant now) const {
  const Nanos last = arrived_ + patience_of(step);
  if (now.steady >= last) return std::nullopt;
  if (step.is_behind) return last;
  if (step.met_reserves || step.counter.meter.algorithm == Algorithm::concurrency)
    return std::min(last, now.steady + kLookAgain);
  const Nanos turn = now.steady + std::max(kMillisecond, step.outcome.retry_after);
  if (turn > arrived_ + wait_in_line(step)) return std::nullopt;
  // A line may have formed while the store was asked.
  const auto ahead = static_cast<std::int64_t>(room_->ahead_of(seat_, step.counter.fingerprint));
  if (ahead == 0 || &step != refusal_) return turn;
  return seat_.is_taken() || ahead < most_in_line(step) ? std::optional(last) : std::nullopt;
}

void Transaction::pause(const Step& cause, Nanos until) {
  if (std::exchange(resume_at_, until) == 0)
    cause.charge->limit->counters->delayed.fetch_add(1, std::memory_order_relaxed);
  questions_.clear();
  next_ = 0;
}

// A request in a line holds nothing of any limit.
void Transaction::start_over(Instant now) {
  for (Step& step : steps_) {
    take_back(step, now);
    if (step.is_listed_as_reserve) unlist_reserve(step);
    // What count_denied has kept is not charged again.
    if (step.state != Step::State::charged || !step.outcome.allowed)
      step = {.charge = step.charge,
              .counter = step.counter,
              .objection = step.charge->rejection,
              .shared = step.shared};
  }
  refusal_ = rejection_ = nullptr;
  held_until_ = 0;
  started_ = is_held_ = failed_open_ = false;
  fallback_.reset();
}

}  // namespace rlbpf
