#include "fleet/account.hpp"

#include <algorithm>
#include <cmath>

namespace rlbpf {
namespace {

constexpr Nanos kNever = std::numeric_limits<Nanos>::max();
constexpr std::int64_t kSmallShare = 256;
constexpr Nanos kShortestLoan = kMillisecond;
constexpr std::int64_t kLeastHotDemand = 3;
constexpr int kMostCalls = 256;

// A saturated sliding window loses whatever time a token spends between coming free and being counted again.
// These trade that time against calls, and are tuned by the simulation.
constexpr int kSlicesOfAWindow = 120;
constexpr std::int64_t kLeastWorthFetching = 40;

// A bucket's loan may be spent this long after it was charged, which admits at most rate × life too
// many: 4% of burst + rate × 1 s. The other terms keep what lies idle a small part of the budget.
Nanos loan_life(const Meter& meter) {
  if (meter.algorithm != Algorithm::token_bucket) return std::min(meter.period / 12, Account::kLongestMemory);
  const Nanos depth = meter.capacity * meter.interval;
  return std::min({(kSecond + depth) / 25, depth / 8, Account::kLongestMemory});
}

}  // namespace

Account::Account(const SharedKey& key, std::string name, Nanos now)
    : key_(key), name_(std::move(name)), demand_since_(now) {}

void Account::follow(const SharedKey& key) {
  const Meter& old = key_.meter;
  if (key.meter.capacity == old.capacity && key.meter.interval == old.interval &&
      key.meter.count_denied == old.count_denied && key.sync == key_.sync)
    return;
  const bool is_other_route =
      key.meter.varies_by_route && key.meter.ceiling() == old.ceiling() && key.meter.interval == old.interval;
  key_ = key;
  refused_until_ = 0;
  if (!is_other_route) forget_refusal();
  for (Loan& loan : loans_) loan.expires = 0;
}

void Account::end_loans() {
  repays_at_once_ = true;
  for (Loan& loan : loans_) loan.expires = 0;
}

bool Account::is_greedy(Nanos now) const { return now - last_refused_ < kSecond; }

void Account::count_demand(std::int64_t amount, Nanos now) {
  const Nanos span = loan_life(key_.meter);
  if (now - demand_since_ >= span) {
    const bool adjacent = now - demand_since_ < 2 * span;
    demand_before_ = adjacent ? demand_now_ : 0;
    demand_since_ = adjacent ? demand_since_ + span : now;
    demand_now_ = 0;
  }
  if (amount == 0 || amount > key_.meter.capacity) return;
  demand_now_ = std::min(demand_now_ + amount, kLargestCount);
  usual_amount_ = amount;
}

std::int64_t Account::demand(Nanos now) const {
  const Nanos span = loan_life(key_.meter);
  if (!key_.borrows_ahead() || span < kShortestLoan || now - demand_since_ >= 2 * span) return 0;
  const std::int64_t recent =
      demand_now_ +
      static_cast<std::int64_t>(static_cast<double>(demand_before_) *
                                static_cast<double>(std::min(span, less(span, now - demand_since_))) /
                                static_cast<double>(span));
  // A warm key has lulls, in which it must not fall back to a call for each request.
  return std::max(recent, demand_before_) < kLeastHotDemand * usual_amount_ ? 0 : recent;
}

std::int64_t Account::tokens_in_hand(Nanos now) const {
  std::int64_t tokens = 0;
  for (const Loan& loan : loans_) tokens += now < loan.expires ? loan.left() : 0;
  return tokens;
}

Outcome Account::spend(Loan& loan, std::int64_t amount, Nanos now) const {
  const Grant& grant = loan.grant;
  loan.spent += amount;
  // A late refund looks for its tokens at the time on its receipt, so they must stay there.
  if (key_.meter.algorithm == Algorithm::sliding_window && !key_.meter.settles_later && is_greedy(now))
    note_spending(loan, amount, now);
  const Nanos unspent =
      key_.meter.algorithm == Algorithm::token_bucket ? loan.left() * key_.meter.interval : 0;
  const Nanos age = now - loan.granted_at;
  return {true, grant.used + loan.spent, less(grant.reset_after, age + unspent),
          loan.left() > 0 ? 0 : less(grant.retry_after, age), grant.receipt};
}

// Groups the spent tokens into slices of time. Each slice is dated by its last token.
void Account::note_spending(Loan& loan, std::int64_t amount, Nanos now) const {
  const Nanos slice = key_.meter.period / kSlicesOfAWindow;
  const Nanos by = loan.expires - now;
  if (by < slice) return;
  if (loan.spendings.empty() || loan.spendings.back().by / slice != by / slice)
    loan.spendings.push_back({loan.grant.receipt});
  loan.spendings.back().count += amount;
  loan.spendings.back().by = by;
}

std::optional<Outcome> Account::spend_or_refuse(std::int64_t amount, Nanos now) {
  for (Loan& loan : loans_) {
    if (now < loan.expires && loan.left() >= amount) return spend(loan, amount, now);
  }
  std::optional<Outcome> refusal = known_refusal(amount, now);
  if (!refusal) return std::nullopt;
  const Meter& meter = key_.meter;
  if (meter.count_denied) {
    if (refusals_in_a_row_ < kRefusalsToldSingly) return std::nullopt;
    if (meter.algorithm == Algorithm::fixed_window && denials_.receipt != refusal->receipt)
      denials_.count = 0;
    denials_ = {std::min(denials_.count + amount, kLargestCount), refusal->receipt, now};
    // A counted refusal lengthens the wait, so estimate the new one without asking the store.
    if (meter.algorithm == Algorithm::fixed_window)
      refusal_.count = std::min(refusal_.count + amount, kLargestCount);
    if (meter.algorithm == Algorithm::token_bucket)
      refusal->retry_after =
          std::max(refusal->retry_after, std::min(amount, meter.capacity) * meter.interval);
    if (meter.algorithm == Algorithm::sliding_window) refusal->retry_after = meter.period;
  }
  if (amount == 1 || meter.count_denied) last_refused_ = now;
  refusal->count += amount;
  return refusal;
}

std::optional<Outcome> Account::charge_in_hand(std::int64_t amount, Nanos now) {
  count_demand(amount, now);
  return spend_or_refuse(amount, now);
}

bool Account::debit_in_hand(std::int64_t amount, Nanos now) {
  count_demand(amount, now);
  for (Loan& loan : loans_) {
    if (now >= loan.expires || loan.left() < amount) continue;
    spend(loan, amount, now);
    return true;
  }
  for (Loan& loan : loans_) loan.expires = 0;
  last_call_before_debit_ = last_call_;
  shortfall_.until = 0;
  return false;
}

void Account::wait(bool charges, Need need, Nanos deadline, SharedStore::Callback callback) {
  waiters_.push_back(
      {.charges = charges, .need = need, .deadline = deadline, .callback = std::move(callback)});
}

std::int64_t Account::awaited() const {
  std::int64_t tokens = 0;
  for (const Waiter& waiter : waiters_) tokens += waiter.charges ? waiter.need.amount : 0;
  return tokens;
}

void Account::refund(std::int64_t receipt, std::int64_t amount, Nanos now) {
  shortfall_.until = 0;
  for (Loan& loan : loans_) {
    if (loan.grant.receipt != receipt || loan.spent < amount || now >= loan.expires) continue;
    loan.spent -= amount;
    while (amount > 0 && !loan.spendings.empty()) {
      const std::int64_t taken = std::min(amount, loan.spendings.front().count);
      amount -= taken;
      if ((loan.spendings.front().count -= taken) == 0) loan.spendings.erase(loan.spendings.begin());
    }
    return;
  }
  forget_refusal();
  last_call_before_refund_ = last_call_;
  repay({receipt, amount});
  repay_by_ = 0;
}

void Account::repay(Repayment repayment) {
  if (!repayments_.empty() && repayments_.back().receipt == repayment.receipt &&
      repayments_.back().lapsed == repayment.lapsed) {
    repayments_.back().count += repayment.count;
  } else if (repayment.count > 0) {
    repayments_.push_back(repayment);
  }
}

// So that a hot key's requests never wait: the next loan is asked for about two round trips early.
bool Account::wants_early_loan(Nanos now) const {
  if (loans_.empty() || !last_loan_whole_ || now < refused_until_) return false;
  const Loan& newest = loans_.back();
  const Nanos life = loan_life(key_.meter);
  const Nanos lead = std::min(life / 4, 2 * round_trip_);
  const bool ends_with_window =
      key_.meter.algorithm == Algorithm::fixed_window && newest.grant.reset_after <= life;
  const bool runs_out = static_cast<double>(newest.left() - usual_amount_ + 1) * static_cast<double>(life) <=
                        static_cast<double>(demand(now)) * static_cast<double>(lead);
  return now < newest.expires && demand(now) > 0 &&
         (runs_out || (newest.expires - now <= lead && !ends_with_window));
}

// When a call must be made even if no request needs one. A loan's unspent tokens wait for the call that
// fetches the next loan, if one is likely to come.
Nanos Account::report_due() const {
  if (must_call_) return 0;
  if (repays_at_once_ && (denials_.count > 0 || !repayments_.empty())) return 0;
  if (denials_.count > 0) return refused_until_;
  return repayments_.empty() || !loans_.empty() ? kNever : std::max(refused_until_, repay_by_);
}

// A loan that is on its way may turn out too small, and a request would then need a second round trip.
bool Account::needs_further_call(Nanos round_trip) const {
  return round_trip >= kNearStore && calls_ < kMostCalls &&
         std::ranges::count(waiters_, 0U, &Waiter::call) > 0;
}

void Account::lapse(const Loan& loan) {
  repay({loan.grant.receipt, loan.left(), true});
  early_spendings_.insert(early_spendings_.end(), loan.spendings.begin(), loan.spendings.end());
  repay_by_ = loan.expires + (loan.left() <= key_.meter.capacity / kSmallShare ? loan_life(key_.meter) : 0);
}

void Account::list_needs(Borrowing& call) {
  const Meter& meter = key_.meter;
  bool are_single = true;
  for (Waiter& waiter : waiters_) {
    if (waiter.call != 0) continue;
    waiter.call = call.number;
    if (!meter.varies_by_route) waiter.need.capacity = meter.capacity;
    call.needed += waiter.charges ? waiter.need.amount : 0;
    are_single &= is_single(waiter.need, meter);
  }
  if (are_single) return;
  for (const Waiter& waiter : waiters_) {
    if (waiter.call != call.number) continue;
    if (waiter.charges) call.needs.push_back(waiter.need);
    if (meter.algorithm == Algorithm::sliding_window) call.levels.push_back(waiter.need.level());
  }
  // The tokens in hand were too few. Return them, as they may be enough together with what the store has.
  if (call.needs.empty()) return;
  for (const Loan& loan : loans_) lapse(loan);
  loans_.clear();
}

std::optional<Borrowing> Account::advance(Nanos now, Nanos round_trip) {
  for (; !loans_.empty() && now >= loans_.front().expires; loans_.erase(loans_.begin()))
    lapse(loans_.front());
  const auto answered = std::ranges::remove_if(waiters_, [&](const Waiter& waiter) {
    std::optional<Outcome> outcome;
    if (waiter.charges && waiter.call == 0) outcome = spend_or_refuse(waiter.need.amount, now);
    if (!outcome && now < waiter.deadline) return false;
    waiter.callback(outcome);
    return true;
  });
  waiters_.erase(answered.begin(), answered.end());
  if (calls_ > 0 && !needs_further_call(round_trip)) return std::nullopt;

  const bool early = wants_early_loan(now);
  const bool must_report = now >= report_due();
  if (waiters_.empty() && !early && !must_report) return std::nullopt;

  Borrowing call{.key = key_,
                 .name = name_,
                 .sent = now,
                 .greedy = is_greedy(now) && key_.meter.algorithm != Algorithm::fixed_window,
                 .life = loan_life(key_.meter),
                 .denials = std::exchange(denials_, {}),
                 .number = ++last_call_,
                 .is_known = is_known_};
  list_needs(call);
  call.repayments = std::exchange(repayments_, {});
  call.early_spendings = std::exchange(early_spendings_, {});
  must_call_ = false;
  // One loan at a time, and none that would lapse on its way here.
  const bool may_borrow_ahead = extra_on_its_way_ == 0 && !repays_at_once_ &&
                                (round_trip < kNearStore || call.life > round_trip * 5 / 4);
  if (const std::int64_t expected = demand(now); may_borrow_ahead && (early || call.needed > 0)) {
    call.extra = expected + expected / 16;
    call.margin =
        std::lround(3 * std::sqrt(static_cast<double>(expected) * static_cast<double>(usual_amount_)));
    if (call.greedy && key_.meter.algorithm == Algorithm::sliding_window) {
      call.margin = 0;
      call.extra = std::min(call.extra, std::max(kLeastWorthFetching, call.extra / 3));
    }
  }
  ++calls_;
  extra_on_its_way_ += call.extra;
  return call;
}

Nanos Account::due() const {
  Nanos due = calls_ > 0 ? kNever
                         : std::max({demand_since_ + 2 * loan_life(key_.meter), refused_until_,
                                     shortfall_.until, last_refused_ + kSecond});
  if (calls_ == 0 && report_due() != kNever) due = report_due();
  if (!loans_.empty()) due = std::min(due, loans_.front().expires);
  for (const Waiter& waiter : waiters_) due = std::min(due, waiter.deadline);
  return due;
}

bool Account::is_idle(Nanos now) const {
  if (has_unreported() || !waiters_.empty()) return false;
  return now >= std::max(refused_until_, shortfall_.until) && !is_greedy(now) &&
         (!key_.borrows_ahead() || now >= demand_since_ + 2 * loan_life(key_.meter));
}

}  // namespace rlbpf
