#include "limiter/transaction.hpp"

#include <algorithm>

namespace rlbpf {
namespace {

void increment(std::atomic<std::uint64_t>& counter) { counter.fetch_add(1, std::memory_order_relaxed); }

bool limit_objects(std::span<const Step> steps, const Limit& limit) {
  return std::ranges::any_of(
      steps, [&](const Step& step) { return &step.limit() == &limit && step.objection != Verdict::pass; });
}

}  // namespace

void Transaction::begin(std::span<const Charge> charges) {
  next_ = 0;
  started_ = expects_refusal_ = failed_open_ = may_wait_ = is_held_ = has_costs_ = false;
  held_until_ = resume_at_ = 0;
  fallback_.reset();
  for (const Charge& charge : charges) {
    if (charge.rejection != Verdict::pass)
      steps_.push_back({.charge = &charge, .objection = charge.rejection});
    const std::uint64_t hash = charge.key.hash(table_);
    for (const Meter& meter : charge.meters) {
      // Built in place, as copying a Step here is measurably slower.
      Step& step = steps_.emplace_back(&charge);
      step.counter = charge.limit->counter(hash, meter);
      step.shared = store_ != nullptr && step.limit().sync != Sync::local;
    }
    has_costs_ |= charge.limit->has_costs;
    may_wait_ |= charge.wait() > 0 || charge.limit->limit->counted;
  }
}

bool Transaction::is_known_to_refuse(const Step& step, Instant now) {
  if (!step.enforced() || step.charge->rejection != Verdict::pass) return false;
  // A concurrency limit may well have room again once a bucket has delayed the request.
  if (may_wait_ && step.counter.meter.algorithm == Algorithm::concurrency) return false;
  if (step.shared) return store_->known_refusal(step.counter, step.charge->cost, now.steady).has_value();
  return !table_.peek(step.counter.fingerprint, step.counter.meter, now, step.charge->cost).allowed;
}

// Steps after a refusal are only looked at, for a true Retry-After. So are those before a refusal that is
// known to come: a blocked client must not hold even for a moment the tokens of a limit that others share.
bool Transaction::should_charge(const Step& step) const {
  return refusal_ == nullptr && (!expects_refusal_ || step.counter.meter.count_denied);
}

// Whether an earlier step has left this one nothing to add.
bool Transaction::is_moot(const Step& step) const {
  if (refusal_ == nullptr) return !step.enforced() && limit_objects(steps().first(next_), step.limit());
  return !step.enforced() || step.objection != Verdict::pass || refusal_->objection != Verdict::limited;
}

void Transaction::begin_attempt(Instant now) {
  if (resume_at_ == 0) arrived_ = now.steady;
  if (may_wait_ && room_ != nullptr) {
    if (is_behind_a_line()) return;
    list_reserves(now);
  }
  expects_refusal_ = steps_.size() > 1 &&
                     std::ranges::any_of(steps_.begin() + 1, steps_.end(),
                                         [&](const Step& step) { return is_known_to_refuse(step, now); });
}

bool Transaction::reserve(Instant now) {
  if (is_held_ && now.steady < held_until_) return false;
  if (!std::exchange(started_, true)) begin_attempt(now);
  while (true) {
    for (; next_ < steps_.size(); ++next_) {
      if (try_step(steps_[next_], now)) {
        if (may_wait_) note_hold(steps_[next_], now);
        continue;
      }
      gather_questions(now);
      return false;
    }
    if (refusal_ != nullptr || !expects_refusal_) break;
    // The expected refusal lapsed meanwhile, so what was only looked at must be charged after all.
    expects_refusal_ = false;
    next_ = 0;
  }
  if (may_wait_ && room_ != nullptr && must_wait(now)) return false;
  refusal_ != nullptr ? roll_back(now) : commit(now);
  if (seat_.is_taken()) room_->leave(seat_);
  return true;
}

bool Transaction::try_step(Step& step, Instant now) {
  if (step.state == Step::State::charged || step.state == Step::State::skipped) return true;
  if (is_moot(step)) {
    undo_charge_ahead(step, now);
    step.state = Step::State::skipped;
    step.objection = Verdict::pass;
  } else if (step.charge->rejection != Verdict::pass) {
    step.state = Step::State::skipped;
    if (step.enforced() && rejection_ == nullptr) rejection_ = &step;
  } else if (!step.shared) {
    // A request that is held takes its place in flight afterwards.
    const bool is_later = held_until_ > now.steady && room_ != nullptr &&
                          step.counter.meter.algorithm == Algorithm::concurrency;
    if (!is_later) count_here(step, now);
  } else {
    return try_shared_step(step, now);
  }
  return true;
}

bool Transaction::try_shared_step(Step& step, Instant now) {
  if (step.ahead != Step::Ahead::nothing) {
    use_answer(step, now);
    return true;
  }
  const bool charges = should_charge(step);
  if (const auto outcome = charges ? charge_in_hand(step, now)
                                   : store_->known_refusal(step.counter, step.charge->cost, now.steady)) {
    record(step, *outcome, charges ? Step::State::charged : Step::State::peeked);
  } else if (!store_->available() || (charges && fallback_)) {
    handle_store_failure(step, now);
  } else if (charges) {
    return false;
  }
  // A peek never causes a call of its own, or a flood of refused requests would make one call each.
  return true;
}

std::optional<Outcome> Transaction::charge_in_hand(const Step& step, Instant now) {
  const Charge& charge = *step.charge;
  return store_->charge_in_hand(
      step.counter, charge.cost, [&] { return charge.limit->shared_name(charge.key); }, now.steady);
}

// The current step needs the store. Later steps join the same round trip, as if it had passed, but not beyond
// a limit that seems spent: its client would hold, for a round trip, the tokens of a limit that others share.
void Transaction::gather_questions(Instant now) {
  questions_.clear();
  asked_.clear();
  bool is_reached = true;
  for (Step& step : std::span(steps_).subspan(next_)) {
    if (!step.shared || step.ahead != Step::Ahead::nothing || step.state == Step::State::charged ||
        step.state == Step::State::skipped)
      continue;
    const bool charges = is_reached && should_charge(step);
    if (charges && std::ranges::any_of(asked_, [&](const Step* earlier) {
          return earlier->charge != step.charge && earlier->enforced() &&
                 store_->seems_spent(earlier->counter, earlier->charge->cost, now.steady);
        }))
      break;
    const auto in_hand = &step == &steps_[next_] ? std::nullopt
                         : charges               ? charge_in_hand(step, now)
                                   : store_->known_refusal(step.counter, step.charge->cost, now.steady);
    step.ahead = charges ? Step::Ahead::charged : Step::Ahead::peeked;
    if (in_hand) {
      step.outcome = *in_hand;
      is_reached &= in_hand->allowed || !step.enforced();
    } else {
      questions_.push_back(question_for(step));
      questions_.back().charges = charges;
      asked_.push_back(&step);
    }
  }
}

void Transaction::answer(std::size_t question, std::optional<Outcome> outcome) {
  Step& step = *asked_[question];
  step.outcome = outcome.value_or(Outcome());
  if (!outcome) step.ahead = Step::Ahead::failed;
}

void Transaction::use_answer(Step& step, Instant now) {
  const bool was_charged = step.ahead == Step::Ahead::charged;
  if (step.ahead == Step::Ahead::failed) {
    handle_store_failure(step, now);
  } else if (was_charged && !should_charge(step)) {
    undo_charge_ahead(step, now);
    step.state = step.outcome.allowed ? Step::State::skipped : Step::State::peeked;
  } else {
    record(step, step.outcome, was_charged ? Step::State::charged : Step::State::peeked);
  }
  step.ahead = Step::Ahead::nothing;
}

// An earlier step has refused, so this one was never reached. An empty bucket has counted no refusal.
void Transaction::undo_charge_ahead(Step& step, Instant now) {
  const Meter& meter = step.counter.meter;
  const bool counted_refusal = meter.count_denied && meter.algorithm != Algorithm::token_bucket &&
                               step.outcome.source == Outcome::Source::store;
  if (std::exchange(step.ahead, Step::Ahead::nothing) == Step::Ahead::charged &&
      (step.outcome.allowed || counted_refusal))
    store_->refund(question_for(step), step.outcome, now.steady);
}

SharedQuestion Transaction::question_for(const Step& step) const {
  return {step.counter, step.charge->limit->shared_name(step.charge->key), should_charge(step),
          step.charge->cost};
}

void Transaction::count_here(Step& step, Instant now) {
  const auto& [fingerprint, meter, sync] = step.counter;
  if (should_charge(step)) {
    record(step, table_.charge(fingerprint, meter, now, step.charge->cost), Step::State::charged);
  } else {
    record(step, table_.peek(fingerprint, meter, now, step.charge->cost), Step::State::peeked);
  }
}

void Transaction::handle_store_failure(Step& step, Instant now) {
  const FailMode mode = step.charge->fail_mode;
  fallback_ = std::max(fallback_.value_or(mode), mode);
  if (mode == FailMode::local) {
    const SharedQuestion question = question_for(step);
    return record(step, store_->count_alone(question, now.steady),
                  question.charges ? Step::State::charged : Step::State::peeked);
  }
  step.state = Step::State::skipped;
  if (mode == FailMode::open || !step.enforced()) {
    failed_open_ = step.failed_open = true;
  } else if (refusal_ == nullptr) {
    step.objection = Verdict::unavailable;
    refusal_ = &step;
  }
}

void Transaction::record(Step& step, Outcome outcome, Step::State state) {
  if (state == Step::State::peeked) outcome.count += step.charge->cost;
  step.outcome = outcome;
  step.state = state;
  step.objection = outcome.allowed || refusal_ != nullptr ? Verdict::pass : Verdict::limited;
  if (step.objection == Verdict::limited && step.enforced()) refusal_ = &step;
}

void Transaction::take_back(Step& step, Instant now) {
  if (step.state != Step::State::charged || !step.outcome.allowed || step.counter.meter.count_denied) return;
  if (step.shared) {
    store_->refund(question_for(step), step.outcome, now.steady);
  } else {
    table_.refund(step.counter.fingerprint, step.counter.meter, step.outcome.receipt, step.charge->cost);
  }
  step.state = Step::State::skipped;
}

void Transaction::roll_back(Instant now) {
  failed_open_ = false;
  increment(refusal_->charge->limit->counters->limited);
  for (Step& step : steps_) {
    take_back(step, now);
    if (step.is_listed_as_reserve) unlist_reserve(step);
  }
}

// A rejected request pays the other limits, or guessing keys would be free. It is turned away only here,
// after them: a client that is over a limit gets the same answer for a right guess as for a wrong one.
void Transaction::commit(Instant now) {
  const Limit* counted = nullptr;
  const Limit* detected = nullptr;
  for (Step& step : steps_) {
    const Limit& limit = step.limit();
    // A limit that only watches must be charged as if it blocked, or it would report too much.
    if (!step.enforced() && limit_objects(steps_, limit)) take_back(step, now);
    // Under fail_open the request passes anyway, but it is counted so that an outage does not make it free.
    if (step.failed_open) step.outcome = store_->count_alone(question_for(step), now.steady);
    LimitCounters& counters = *step.charge->limit->counters;
    if (std::exchange(counted, &limit) != &limit)
      increment(rejection_ != nullptr && &rejection_->limit() == &limit ? counters.limited
                                                                        : counters.allowed);
    if (!step.enforced() && step.objection != Verdict::pass && std::exchange(detected, &limit) != &limit)
      increment(step.charge->mode == Mode::detect ? counters.detected : counters.shadowed);
  }
  refusal_ = rejection_;
  if (rejection_ != nullptr) failed_open_ = false;
  if (has_costs_) open_settlement(now);
}

bool Transaction::holds_places() const { return std::ranges::any_of(steps_, &Step::holds_place); }

void Transaction::release() {
  for (Step& step : steps_) {
    if (step.is_listed_as_reserve) unlist_reserve(step);
    if (!step.holds_place()) continue;
    table_.refund(step.counter.fingerprint, step.counter.meter, 0, step.charge->cost);
    if (room_ != nullptr) room_->nudge(step.counter.fingerprint);
  }
  if (seat_.is_taken()) room_->leave(seat_);
  unsettled_ = 0;
  steps_.clear();
  refusal_ = rejection_ = nullptr;
}

const Step* Transaction::tightest() const {
  if (refusal_ != nullptr) return refusal_->objection == Verdict::limited ? refusal_ : nullptr;
  const auto share_left = [](const Step& step) {
    return static_cast<double>(step.outcome.remaining(step.counter.meter)) /
           static_cast<double>(step.counter.meter.capacity);
  };
  const Step* tightest = nullptr;
  for (const Step& step : steps_) {
    if (!step.enforced() || step.state != Step::State::charged || step.holds_place()) continue;
    if (tightest == nullptr || share_left(step) < share_left(*tightest)) tightest = &step;
  }
  return tightest;
}

Nanos Transaction::retry_after() const {
  Nanos longest = 0;
  for (const Step& step : steps_) {
    if (step.enforced() && step.state != Step::State::skipped)
      longest = std::max(longest, step.outcome.retry_after);
  }
  return longest;
}

}  // namespace rlbpf
