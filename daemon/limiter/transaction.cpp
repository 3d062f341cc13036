#include "limiter/transaction.hpp"

#include <algorithm>

namespace rlbpf {
namespace {

void increment(std::atomic<std::uint64_t>& counter) { counter.fetch_add(1, std::memory_order_relaxed); }

bool holds_place(const Step& step) {
  return step.counter.meter.algorithm == Algorithm::concurrency && step.state == Step::State::charged &&
         step.outcome.allowed;
}

bool limit_objects(std::span<const Step> steps, const Limit& limit) {
  return std::ranges::any_of(
      steps, [&](const Step& step) { return &step.limit() == &limit && step.objection != Verdict::pass; });
}

}  // namespace

void Transaction::begin(std::span<const Charge> charges) {
  next_ = 0;
  started_ = expects_refusal_ = failed_open_ = false;
  fallback_.reset();
  for (const Charge& charge : charges) {
    if (charge.rejection != Verdict::pass)
      steps_.push_back({.charge = &charge, .objection = charge.rejection});
    const std::uint64_t hash = charge.key.hash(table_);
    for (const Meter& meter : charge.meters) {
      // In place: a copy would read back what was just written, at a cost that shows.
      Step& step = steps_.emplace_back(&charge);
      step.counter = charge.limit->counter(hash, meter);
      step.shared = store_ != nullptr && step.limit().sync != Sync::local;
    }
  }
}

bool Transaction::is_known_to_refuse(const Step& step, Instant now) {
  if (!step.enforced() || step.charge->rejection != Verdict::pass) return false;
  if (step.shared) return store_->known_refusal(step.counter, now.steady).has_value();
  return !table_.peek(step.counter.fingerprint, step.counter.meter, now).allowed;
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

std::optional<SharedQuestion> Transaction::reserve(Instant now) {
  if (!std::exchange(started_, true) && steps_.size() > 1) {
    expects_refusal_ = std::ranges::any_of(steps_.begin() + 1, steps_.end(),
                                           [&](const Step& step) { return is_known_to_refuse(step, now); });
  }
  while (true) {
    for (; next_ < steps_.size(); ++next_) {
      if (!try_step(steps_[next_], now)) return question_for(steps_[next_]);
    }
    if (refusal_ != nullptr || !expects_refusal_) break;
    // The expected refusal lapsed meanwhile, so what was only looked at must be charged after all.
    expects_refusal_ = false;
    next_ = 0;
  }
  refusal_ != nullptr ? roll_back(now) : commit(now);
  return std::nullopt;
}

bool Transaction::try_step(Step& step, Instant now) {
  if (step.state == Step::State::charged || step.state == Step::State::skipped) return true;
  if (is_moot(step)) {
    step.state = Step::State::skipped;
    step.objection = Verdict::pass;
  } else if (step.charge->rejection != Verdict::pass) {
    step.state = Step::State::skipped;
    if (step.enforced() && rejection_ == nullptr) rejection_ = &step;
  } else if (!step.shared) {
    count_here(step, now);
  } else if (should_charge(step)) {
    if (const auto outcome = store_->charge_in_hand(step.counter, now.steady)) {
      record(step, *outcome, Step::State::charged);
    } else if (store_->available() && !fallback_) {
      return false;
    } else {
      handle_store_failure(step, now);
    }
  } else if (const auto known = store_->known_refusal(step.counter, now.steady)) {
    record(step, *known, Step::State::peeked);
  } else if (!store_->available()) {
    handle_store_failure(step, now);
  } else if (refusal_ != nullptr && refusal_->outcome.fresh) {
    // Only beside a refusal fresh from the store, so that a flood of them costs no further calls.
    return false;
  }
  return true;
}

void Transaction::answer(std::optional<Outcome> outcome, Instant now) {
  Step& step = steps_[next_++];
  if (outcome) {
    record(step, *outcome, should_charge(step) ? Step::State::charged : Step::State::peeked);
  } else {
    handle_store_failure(step, now);
  }
}

SharedQuestion Transaction::question_for(const Step& step) const {
  return {step.counter, step.charge->limit->shared_name(step.charge->key), should_charge(step)};
}

void Transaction::count_here(Step& step, Instant now) {
  if (should_charge(step)) {
    record(step, table_.charge(step.counter.fingerprint, step.counter.meter, now), Step::State::charged);
  } else {
    record(step, table_.peek(step.counter.fingerprint, step.counter.meter, now), Step::State::peeked);
  }
}

void Transaction::handle_store_failure(Step& step, Instant now) {
  const FailMode mode = step.charge->fail_mode;
  fallback_ = std::max(fallback_.value_or(mode), mode);
  if (mode == FailMode::local) {
    step.shared = false;
    count_here(step, now);
    return;
  }
  step.state = Step::State::skipped;
  if (mode == FailMode::open || !step.enforced()) {
    failed_open_ = true;
  } else if (refusal_ == nullptr) {
    step.objection = Verdict::unavailable;
    refusal_ = &step;
  }
}

void Transaction::record(Step& step, Outcome outcome, Step::State state) {
  if (state == Step::State::peeked) ++outcome.count;
  step.outcome = outcome;
  step.state = state;
  step.objection = outcome.allowed || refusal_ != nullptr ? Verdict::pass : Verdict::limited;
  if (step.objection == Verdict::limited && step.enforced()) refusal_ = &step;
}

void Transaction::take_back(Step& step, Instant now) {
  if (step.state != Step::State::charged || !step.outcome.allowed || step.counter.meter.count_denied) return;
  if (step.shared) {
    store_->refund(question_for(step), step.outcome.receipt, now.steady);
  } else {
    table_.refund(step.counter.fingerprint, step.counter.meter, step.outcome.receipt);
  }
  step.state = Step::State::skipped;
}

void Transaction::roll_back(Instant now) {
  failed_open_ = false;
  increment(refusal_->charge->limit->counters->limited);
  for (Step& step : steps_) take_back(step, now);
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
    LimitCounters& counters = *step.charge->limit->counters;
    if (std::exchange(counted, &limit) != &limit)
      increment(rejection_ != nullptr && &rejection_->limit() == &limit ? counters.limited
                                                                        : counters.allowed);
    if (!step.enforced() && step.objection != Verdict::pass && std::exchange(detected, &limit) != &limit)
      increment(step.charge->mode == Mode::detect ? counters.detected : counters.shadowed);
  }
  refusal_ = rejection_;
  if (rejection_ != nullptr) failed_open_ = false;
}

bool Transaction::holds_places() const { return std::ranges::any_of(steps_, holds_place); }

void Transaction::settle() {
  for (const Step& step : steps_) {
    if (holds_place(step)) table_.refund(step.counter.fingerprint, step.counter.meter, 0);
  }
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
    if (!step.enforced() || step.state != Step::State::charged || holds_place(step)) continue;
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
