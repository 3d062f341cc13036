// What the store answers, and the refusals that an account remembers from it.
#include <algorithm>
#include <cmath>

#include "fleet/account.hpp"
#include "rlbpf/kernel_layout.h"

namespace rlbpf {
namespace {

// Tuned by the simulation, as the other figures for a saturated sliding window are.
constexpr int kFetchesInAWindow = 240;  // by all gateways together

// A bucket or a fixed window falls to `level` after this time.
Nanos time_to_level(const Meter& meter, Nanos reset_after, std::int64_t level) {
  if (meter.algorithm != Algorithm::token_bucket) return reset_after;
  return std::max<Nanos>(0, reset_after - std::max(level, -kLongestDebt / meter.interval) * meter.interval);
}

Nanos wait_for_need(const Need& need, const Borrowing& call, const Grant& grant) {
  const Meter& meter = call.key.meter;
  if (is_single(need, meter)) return grant.retry_after;
  const auto index =
      static_cast<std::size_t>(std::ranges::find(call.levels, need.level()) - call.levels.begin());
  return index < grant.waits.size() ? grant.waits[index]
                                    : time_to_level(meter, grant.reset_after, need.level());
}

}  // namespace

std::optional<Outcome> Account::known_refusal(std::int64_t amount, Nanos now) const {
  const std::optional<Outcome> refusal = known_exhaustion(amount, now);
  return refusal ? refusal : known_shortfall(amount, now);
}

std::optional<Outcome> Account::known_shortfall(std::int64_t amount, Nanos now) const {
  const Meter& meter = key_.meter;
  const std::int64_t level = meter.capacity - amount;
  // Only the store can tell a sliding window's wait for another level.
  const bool is_sliding = meter.algorithm == Algorithm::sliding_window;
  if (now >= shortfall_.until || level > shortfall_.level || meter.count_denied ||
      tokens_in_hand(now) >= std::max<std::int64_t>(1, amount) ||
      (is_sliding && level != shortfall_.level && shortfall_.level >= 0))
    return std::nullopt;
  Outcome outcome = shortfall_.outcome;
  if (!is_sliding) outcome.retry_after = time_to_level(meter, outcome.reset_after, level);
  outcome.reset_after = less(outcome.reset_after, now - shortfall_.at);
  outcome.retry_after = less(outcome.retry_after, now - shortfall_.at);
  return outcome;
}

// A remembered refusal which says that the key has no token at all.
std::optional<Outcome> Account::known_exhaustion(std::int64_t amount, Nanos now) const {
  const Meter& meter = key_.meter;
  if (amount == 0 || (amount > 1 && meter.algorithm == Algorithm::sliding_window && !meter.count_denied))
    return std::nullopt;
  // A refusal stays in force while the store is asked again, or a flood would queue behind that call.
  const bool is_checked = calls_ > 0 && refused_until_ != 0 && !refusal_.allowed &&
                          now < refusal_at_ + refusal_.retry_after - round_trip_ && round_trip_ > kNearStore;
  if ((now >= refused_until_ && !is_checked) || tokens_in_hand(now) > 0) return std::nullopt;
  Outcome outcome = refusal_;
  if (amount > 1) outcome.retry_after = time_to_level(meter, outcome.reset_after, meter.capacity - amount);
  outcome.reset_after = less(outcome.reset_after, now - refusal_at_);
  outcome.retry_after = std::max(refused_until_ - now, less(outcome.retry_after, now - refusal_at_));
  return outcome;
}

void Account::settle(const Borrowing& call, const std::optional<Grant>& grant, Nanos now) {
  --calls_;
  extra_on_its_way_ -= call.extra;
  if (calls_ == 0 || call.extra > 0) last_loan_whole_ = false;
  if (!grant) {
    const auto failed = std::ranges::remove_if(waiters_, [&](const Waiter& waiter) {
      if (waiter.call != 0 && waiter.call != call.number) return false;
      waiter.callback(std::nullopt);
      return true;
    });
    waiters_.erase(failed.begin(), failed.end());
    return;
  }
  is_known_ = true;
  const Meter& meter = call.key.meter;
  round_trip_ = std::max(now - call.sent, round_trip_ - round_trip_ / 8);
  const Nanos life =
      meter.algorithm == Algorithm::fixed_window ? std::min(call.life, grant->reset_after) : call.life;
  Loan loan{.grant = *grant, .granted_at = now, .expires = call.sent + life};

  const bool is_outdated = call.number <= last_call_before_refund_ ||
                           meter.ceiling() != key_.meter.ceiling() || meter.interval != key_.meter.interval;

  // Granted tokens lengthen the wait, so the remembered shortfall is out of date.
  if (grant->tokens > 0) shortfall_.until = 0;
  std::int64_t refused = 0;
  int refusals = 0;
  const auto answered = std::ranges::remove_if(waiters_, [&](const Waiter& waiter) {
    if (waiter.call != call.number) return false;
    const Need& need = waiter.need;
    Outcome outcome{false, grant->used + loan.spent, grant->reset_after, grant->retry_after, grant->receipt};
    const bool fits = outcome.count <= need.level();
    if (!fits) outcome.retry_after = wait_for_need(need, call, *grant);
    if (!waiter.charges) {
      outcome.allowed = fits;
      if (fits && !is_single(need, meter)) outcome.retry_after = 0;
    } else if (fits && loan.left() >= need.amount) {
      outcome = spend(loan, need.amount, now);
    } else {
      if (!fits && !is_single(need, meter) && !is_outdated)
        shortfall_ = {need.level(), outcome, now, call.sent + std::min(outcome.retry_after, kLongestMemory)};
      refused += need.amount;
      // A large amount that is refused is no sign that tokens are scarce.
      refusals += need.amount == 1 || meter.count_denied ? 1 : 0;
      outcome.count +=
          meter.count_denied && meter.algorithm == Algorithm::fixed_window ? refused : need.amount;
    }
    outcome.source = Outcome::Source::store;
    waiter.callback(outcome);
    return true;
  });
  waiters_.erase(answered.begin(), answered.end());

  if (refusals > 0) {
    refusals_in_a_row_ =
        std::min<std::int64_t>(kRefusalsToldSingly, (is_greedy(now) ? refusals_in_a_row_ : 0) + refusals);
    last_refused_ = now;
  }
  if (grant->tokens > call.needed) {
    if (call.number <= last_call_before_debit_) loan.expires = 0;
    loans_.push_back(loan);
    last_loan_whole_ = grant->tokens >= call.needed + call.extra;
  } else {
    // Return the tokens that were fetched for requests which have since given up.
    repay({grant->receipt, loan.left()});
  }
  const auto since = static_cast<double>(now - std::exchange(last_borrowed_, now));
  lately_borrowed_ = lately_borrowed_ * std::exp(-since / static_cast<double>(meter.period)) +
                     static_cast<double>(grant->tokens);
  remember_refusal(call, *grant, now);
}

// How long to refuse without asking the store again. Under a flood this is longer than the wait for one
// token, or the tokens would be fetched one by one.
Nanos Account::pause_after(const Borrowing& call, const Grant& grant) const {
  const Meter& meter = call.key.meter;
  if (!call.greedy || call.extra == 0 || grant.retry_after == 0) return grant.retry_after;
  if (meter.algorithm != Algorithm::sliding_window) return std::max(grant.retry_after, call.life);
  // Gateways with a large share come back soon, and no two at the same time.
  const double share = (lately_borrowed_ + 1) / static_cast<double>(meter.capacity);
  const auto usual = static_cast<Nanos>(std::min(
      1.5 * static_cast<double>(call.life), static_cast<double>(meter.period) / kFetchesInAWindow / share));
  return grant.retry_after + static_cast<Nanos>(rlbpf_mix(call.sent) % (2 * usual + 1));
}

void Account::remember_refusal(const Borrowing& call, const Grant& grant, Nanos now) {
  const Meter& meter = call.key.meter;
  const std::int64_t counted = meter.count_denied && meter.algorithm == Algorithm::fixed_window
                                   ? std::max(call.needed, grant.tokens) + denials_.count
                                   : grant.tokens;
  refusal_ = {false, grant.used + counted, grant.reset_after, grant.retry_after, grant.receipt};
  refusal_at_ = now;
  const Nanos quiet = std::min(pause_after(call, grant), kLongestMemory);
  const bool outdated = meter.capacity != key_.meter.capacity || meter.interval != key_.meter.interval;
  const bool owes_refund =
      std::ranges::any_of(repayments_, [](const Repayment& repayment) { return !repayment.lapsed; });
  refused_until_ = outdated || owes_refund || call.number <= last_call_before_refund_ ? 0 : call.sent + quiet;
}

}  // namespace rlbpf
