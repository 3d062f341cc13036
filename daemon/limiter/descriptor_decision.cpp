#include "limiter/descriptor_decision.hpp"

#include <algorithm>
#include <limits>

#include "limiter/strikes.hpp"

namespace rlbpf {
namespace {

DescriptorStatus status_of(const Step& step) {
  const Meter& meter = step.counter.meter;
  const Outcome& outcome = step.outcome;
  const bool is_bucket = meter.algorithm == Algorithm::token_bucket;
  return {.kind = DescriptorStatus::Kind::counted,
          .is_over = !outcome.allowed && step.enforced(),
          .name = step.limit().name,
          .limit = is_bucket ? std::max<std::int64_t>(1, meter.period / meter.interval) : meter.capacity,
          .period = meter.period,
          .remaining = outcome.allowed ? outcome.remaining(meter) : 0,
          .reset_after = outcome.allowed || meter.algorithm == Algorithm::fixed_window ? outcome.reset_after
                                                                                       : outcome.retry_after};
}

bool is_tighter(const DescriptorStatus& status, const DescriptorStatus& other) {
  if (other.kind != DescriptorStatus::Kind::counted) return true;
  if (status.is_over != other.is_over) return status.is_over;
  return status.is_over ? status.reset_after > other.reset_after : status.remaining < other.remaining;
}

}  // namespace

void DescriptorDecision::begin(const Ruleset& ruleset, const DescriptorCall& call, Instant now) {
  release();
  ruleset_ = &ruleset;
  plan_call(ruleset, bans_, call, now, plan_);
  verdict_ = plan_.verdict;
  for (const Charge& charge : plan_.refunds) give_back(charge, now);
  while (transactions_.size() < plan_.groups.size()) transactions_.emplace_back(table_, store_);
  for (std::size_t i = 0; i < plan_.groups.size(); ++i) {
    transactions_[i].begin(std::span(plan_.charges).subspan(plan_.groups[i].first, plan_.groups[i].count));
    undecided_.push_back(&transactions_[i]);
  }
}

// The caller has no receipt. A sliding window needs one, to know which of its entries is meant.
void DescriptorDecision::give_back(const Charge& charge, Instant now) {
  for (const Meter& meter : charge.meters) {
    if (meter.algorithm == Algorithm::sliding_window) continue;
    const std::int64_t receipt = meter.algorithm == Algorithm::fixed_window
                                     ? meter.window_at(now.wall)
                                     : std::numeric_limits<std::int64_t>::max();
    const SharedKey counter = charge.limit->counter(charge.key.hash(table_), meter);
    if (store_ == nullptr || counter.sync == Sync::local) {
      table_.refund(counter.fingerprint, meter, receipt, charge.cost);
      continue;
    }
    const auto refund_to = [&](Outcome::Source source) {
      store_->refund({counter, charge.limit->shared_name(charge.key), true, charge.cost},
                     {.receipt = receipt, .source = source}, now.steady);
    };
    if (counter.has_share()) refund_to(Outcome::Source::share);
    refund_to(store_->available() ? Outcome::Source::store : Outcome::Source::alone);
  }
}

bool DescriptorDecision::advance(Instant now) {
  questions_.clear();
  askers_.clear();
  std::erase_if(undecided_, [&](Transaction* transaction) { return transaction->reserve(now); });
  for (Transaction* transaction : undecided_) {
    const std::span<SharedQuestion> questions = transaction->questions();
    for (std::size_t i = 0; i < questions.size(); ++i) {
      questions_.push_back(std::move(questions[i]));
      askers_.emplace_back(transaction, i);
    }
  }
  if (undecided_.empty()) conclude();
  return undecided_.empty();
}

void DescriptorDecision::answer(std::size_t question, std::optional<Outcome> outcome) {
  askers_[question].first->answer(askers_[question].second, outcome);
}

void DescriptorDecision::show(const Transaction& transaction) {
  for (const Step& step : transaction.steps()) {
    const std::size_t descriptor = plan_.descriptor_of[step.charge - plan_.charges.data()];
    DescriptorStatus& shown = plan_.statuses[descriptor];
    if (step.charge->rejection != Verdict::pass) {
      shown.is_over |= &step == transaction.refusal();
    } else if (step.state != Step::State::pending && (step.enforced() || step.charge->route == nullptr)) {
      DescriptorStatus status = status_of(step);
      status.is_over &= !plan_.is_negative[descriptor] && !step.failed_open;
      if (is_tighter(status, shown)) shown = status;
    }
  }
}

// Quotas refuse a call only when all of them are spent.
void DescriptorDecision::conclude() {
  bool is_unavailable = false;
  for (std::size_t i = 0; i < transaction_count(); ++i) {
    const Step* refusal = transactions_[i].refusal();
    is_unavailable |= refusal != nullptr && refusal->objection == Verdict::unavailable;
    show(transactions_[i]);
  }
  std::size_t quotas = 0;
  std::size_t spent_quotas = 0;
  bool is_over = false;
  for (std::size_t i = 0; i < plan_.statuses.size(); ++i) {
    DescriptorStatus& status = plan_.statuses[i];
    const DescriptorRule* rule = plan_.rules[i];
    if (rule != nullptr) status.name = rule->name;
    if (rule != nullptr && rule->is_quota) {
      ++quotas;
      spent_quotas += status.is_over ? 1 : 0;
    } else {
      is_over |= status.is_over;
    }
  }
  if (verdict_ != Verdict::pass) return;
  if (is_unavailable) verdict_ = Verdict::unavailable;
  if (is_over || (quotas > 0 && spent_quotas == quotas)) verdict_ = Verdict::limited;
}

void DescriptorDecision::count_strikes(Instant now, const Decision::Convict& convict) {
  for (std::size_t i = 0; plan_.client && i < transaction_count(); ++i)
    add_strikes(transactions_[i], table_, ruleset_->policy(), *plan_.client, now, convict);
}

std::optional<FailMode> DescriptorDecision::fallback() const {
  std::optional<FailMode> mode;
  for (std::size_t i = 0; i < transaction_count(); ++i) mode = std::max(mode, transactions_[i].fallback());
  return mode;
}

void DescriptorDecision::release() {
  for (std::size_t i = 0; i < transaction_count(); ++i) transactions_[i].release();
  plan_.groups.clear();
  undecided_.clear();
}

}  // namespace rlbpf
