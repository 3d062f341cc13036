#pragma once

#include <functional>
#include <optional>

#include "limiter/request_planner.hpp"
#include "limiter/settlement.hpp"
#include "limiter/transaction.hpp"

namespace rlbpf {

// One request's plan, and the transaction that carries it out.
//
//   decision.begin(ruleset, request, now);
//   while (!decision.advance(now)) <ask all of decision.questions(), and answer() each; if none, wait>;
//   ... decision.verdict() ...
//   decision.release();  // when the request has ended
class Decision {
 public:
  // `store`, `bans` and `room` may be null.
  Decision(KeyTable& table, SharedStore* store, const BanList* bans = nullptr, WaitingRoom* room = nullptr)
      : table_(table), bans_(bans), transaction_(table, store, room) {}

  // Plans, and charges nothing. `ruleset` must last until release(); `request` need not.
  void begin(const Ruleset& ruleset, const Request& request, Instant now);
  bool advance(Instant now) { return transaction_.reserve(now); }
  std::span<SharedQuestion> questions() { return transaction_.questions(); }
  void answer(std::size_t question, std::optional<Outcome> outcome) {
    transaction_.answer(question, outcome);
  }
  // Counts this request's refusals toward bans, once it is decided. `convict` is called for each ban that
  // is earned, and gives its length, or 0 if it does not impose it.
  using Convict = std::function<Nanos(Address client, const Limit& limit, bool pretend, Nanos now)>;
  void count_strikes(Instant now, const Convict& convict);
  // Charges the true costs that `settlement` knows by now.
  void settle(const Settlement& settlement, Instant now) {
    transaction_.settle(now, [&](const Charge& charge) { return settlement.cost_of(charge); });
  }
  void release() { transaction_.release(); }
  // See WaitingRoom::Seat.
  void on_nudge(std::function<void()> nudge) { transaction_.seat().nudge = std::move(nudge); }

  const Plan& plan() const { return plan_; }
  const Transaction& transaction() const { return transaction_; }
  Verdict verdict() const;
  // The response style of `step`'s route. With no step, that of the route whose jwt refused the request, or
  // else of the request's own route.
  const ResponseStyle& style(const Step* step) const;
  // Until neither a ban nor a limit would refuse this request.
  Nanos retry_after() const { return std::max(plan_.banned_for, transaction_.retry_after()); }

 private:
  KeyTable& table_;
  const BanList* bans_;
  const Ruleset* ruleset_ = nullptr;
  Plan plan_;
  Transaction transaction_;
};

}  // namespace rlbpf
