// The part of Transaction that corrects a request's reserve to its true cost.
#include "limiter/transaction.hpp"

namespace rlbpf {
namespace {

bool is_known_later(const Charge& charge) {
  const Cost& cost = charge.cost_rule();
  return charge.limit->limit->counted || cost.is_from_response() ||
         cost.source == Cost::Source::request_bytes;
}

std::int64_t reserve_of(const Step& step) {
  const auto& counted = step.limit().counted;
  return counted && !counted->reserves ? 0 : step.charge->cost;
}

}  // namespace

void Transaction::open_settlement(Instant now) {
  const CompiledLimit* counted = nullptr;
  for (Step& step : steps_) {
    const Charge& charge = *step.charge;
    const bool has_paid = step.failed_open || (step.state == Step::State::charged && step.outcome.allowed);
    step.is_settled = !has_paid || !is_known_later(charge);
    if (!step.is_settled) {
      ++unsettled_;
      adjust(step, reserve_of(step) - charge.cost, now);
    } else if (has_paid && charge.limit->has_costs && std::exchange(counted, charge.limit) != charge.limit) {
      charge.limit->counters->cost.fetch_add(charge.cost, std::memory_order_relaxed);
    }
    if (!step.is_listed_as_reserve || (!step.is_settled && reserve_of(step) > 0)) continue;
    unlist_reserve(step);
  }
}

void Transaction::settle(Instant now, TrueCost cost_of) {
  const CompiledLimit* counted = nullptr;
  for (Step& step : steps_) {
    if (unsettled_ == 0) return;
    const std::optional<std::int64_t> cost = step.is_settled ? std::nullopt : cost_of(*step.charge);
    if (!cost) continue;
    step.is_settled = true;
    --unsettled_;
    adjust(step, *cost - reserve_of(step), now);
    if (step.is_listed_as_reserve) unlist_reserve(step);
    if (room_ != nullptr && may_wait_) room_->nudge(step.counter.fingerprint);
    if (std::exchange(counted, step.charge->limit) == step.charge->limit) continue;
    LimitCounters& counters = *counted->counters;
    if (*cost > 0) counters.cost.fetch_add(*cost, std::memory_order_relaxed);
    if (*cost < reserve_of(step)) counters.refunds.fetch_add(1, std::memory_order_relaxed);
  }
}

void Transaction::adjust(Step& step, std::int64_t difference, Instant now) {
  if (difference == 0) return;
  const auto& [fingerprint, meter, sync] = step.counter;
  if (!step.shared) {
    if (difference < 0) return table_.refund(fingerprint, meter, step.outcome.receipt, -difference);
    table_.debit(fingerprint, meter, now, difference);
    return;
  }
  SharedQuestion question = question_for(step);
  question.amount = std::abs(difference);
  if (difference > 0) return store_->debit(question, now.steady);
  if (step.outcome.allowed) store_->refund(question, step.outcome, now.steady);
}

}  // namespace rlbpf
