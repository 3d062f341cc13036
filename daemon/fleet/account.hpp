#pragma once

#include <absl/container/inlined_vector.h>

#include <algorithm>
#include <limits>

#include "fleet/loan.hpp"

namespace rlbpf {

// One gateway's dealings with the shared store over one key: tokens in hand, the last refusal, and
// the requests that wait. It reads no clock and takes no lock.
class Account {
 public:
  // The longest that a loan or a remembered refusal lasts, and so how long a gateway may miss that another
  // gave tokens back or reset the key.
  static constexpr Nanos kLongestMemory = 250 * kMillisecond;

  Account(const SharedKey& key, std::string name, Nanos now);

  // Adopts the key's current meter. A changed rate voids what was borrowed and refused under the old one.
  void follow(const SharedKey& key);
  std::optional<Outcome> known_refusal(std::int64_t amount, Nanos now) const;
  std::optional<Outcome> charge_in_hand(std::int64_t amount, Nanos now);
  void wait(bool charges, Need need, Nanos deadline, SharedStore::Callback callback);
  void refund(std::int64_t receipt, std::int64_t amount, Nanos now);
  // Takes `amount` from a loan. False if none covers it: the loans then end, as the key may be in debt.
  bool debit_in_hand(std::int64_t amount, Nanos now);
  // The next advance() makes a call, though no request waits.
  void call_soon() { must_call_ = true; }
  void forget_refusal() { refused_until_ = shortfall_.until = 0; }
  // Ends all loans. Their unspent tokens go back with the next advance().
  void end_loans();

  // Fails the requests that have waited too long, and gives the call to make now, if any.
  // `round_trip` is the store's when it is idle.
  std::optional<Borrowing> advance(Nanos now, Nanos round_trip);
  // Takes the store's answer to `call`. No grant means that the call failed. It may have run all the same, so
  // its repayments and denials are not sent again.
  void settle(const Borrowing& call, const std::optional<Grant>& grant, Nanos now);
  // When advance() next has something to do, or the account stops mattering.
  Nanos due() const;
  bool is_idle(Nanos now) const;
  // The tokens that requests are waiting for.
  std::int64_t awaited() const;
  bool has_unreported() const {
    return calls_ > 0 || !loans_.empty() || !repayments_.empty() || denials_.count > 0 || must_call_;
  }

 private:
  // With a shorter round trip than this, requests that arrive during a call simply wait for the next call.
  static constexpr Nanos kNearStore = 5 * kMillisecond;
  // Under count_denied, this many refusals go to the store one by one, so that a client sees its true count.
  static constexpr int kRefusalsToldSingly = 16;

  struct Loan {
    Grant grant;
    std::int64_t spent = 0;
    Nanos granted_at = 0;
    Nanos expires = 0;
    std::vector<EarlySpending> spendings;  // oldest first

    std::int64_t left() const { return grant.tokens - spent; }
  };
  struct Waiter {
    bool charges = true;
    std::uint32_t call = 0;  // the number of the call that asks for it, if any
    Need need;
    Nanos deadline = 0;
    SharedStore::Callback callback;
  };
  // The refusal of a need, which says nothing of a smaller amount or a larger capacity.
  struct Shortfall {
    std::int64_t level = 0;
    Outcome outcome;  // as of `at`, and without the amount
    Nanos at = 0;
    Nanos until = 0;
  };

  static Nanos less(Nanos duration, Nanos elapsed) { return std::max<Nanos>(0, duration - elapsed); }
  bool is_greedy(Nanos now) const;

  bool needs_further_call(Nanos round_trip) const;
  void count_demand(std::int64_t amount, Nanos now);
  // Tokens asked for within the last life of a loan, or 0 for a key too slow to borrow for.
  std::int64_t demand(Nanos now) const;
  std::int64_t tokens_in_hand(Nanos now) const;
  bool wants_early_loan(Nanos now) const;
  Nanos report_due() const;
  Outcome spend(Loan& loan, std::int64_t amount, Nanos now) const;
  void note_spending(Loan& loan, std::int64_t amount, Nanos now) const;
  std::optional<Outcome> spend_or_refuse(std::int64_t amount, Nanos now);
  std::optional<Outcome> known_exhaustion(std::int64_t amount, Nanos now) const;
  std::optional<Outcome> known_shortfall(std::int64_t amount, Nanos now) const;
  void lapse(const Loan& loan);
  void list_needs(Borrowing& call);
  void repay(Repayment repayment);
  Nanos pause_after(const Borrowing& call, const Grant& grant) const;
  void remember_refusal(const Borrowing& call, const Grant& grant, Nanos now);

  SharedKey key_;
  std::string name_;
  absl::InlinedVector<Loan, 2> loans_;  // oldest first
  absl::InlinedVector<Waiter, 1> waiters_;
  std::vector<Repayment> repayments_;
  Nanos repay_by_ = 0;
  std::vector<EarlySpending> early_spendings_;  // sent with the next call, but never cause one
  Denials denials_;
  int calls_ = 0;  // under way
  std::uint32_t last_call_ = 0;
  std::int64_t extra_on_its_way_ = 0;
  // Calls up to these numbers left before the latest refund, or debit, and know nothing of it.
  std::uint32_t last_call_before_refund_ = 0;
  std::uint32_t last_call_before_debit_ = 0;
  bool must_call_ = false;
  bool is_known_ = false;
  bool repays_at_once_ = false;
  bool last_loan_whole_ = false;
  Nanos round_trip_ = 0;
  double lately_borrowed_ = 0;  // tokens, each fading over a period
  Nanos last_borrowed_ = 0;

  Outcome refusal_;  // as of `refusal_at_`
  Nanos refusal_at_ = 0;
  Nanos refused_until_ = 0;
  Nanos last_refused_ = std::numeric_limits<Nanos>::min() / 2;
  int refusals_in_a_row_ = 0;
  Shortfall shortfall_;

  Nanos demand_since_;
  std::int64_t demand_now_ = 1;
  std::int64_t demand_before_ = 0;
  std::int64_t usual_amount_ = 1;
};

}  // namespace rlbpf
