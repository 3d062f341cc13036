#include "proxy/decision_log.hpp"

#include "base/log.hpp"

namespace rlbpf {
namespace {

void log_fallback(std::optional<FailMode> mode, Nanos now) {
  static log::Throttle throttle(10 * kSecond);
  if (mode && throttle.admit(now))
    log::warning("Redis did not decide a request, so it follows {}; 'rlbpf status' says why",
                 name_of(*mode, kFailModeNames));
}

}  // namespace

// Users' alerts match the first two lines: their wording is fixed.
void log_decision(const Decision& decision, Nanos now) {
  static log::Throttle refusals(kSecond, 10);
  static log::Throttle failures(10 * kSecond);
  static log::Throttle detections(kSecond, 10);
  const Transaction& transaction = decision.transaction();
  const Plan& plan = decision.plan();
  const Address client = plan.client.address.without_nat64();

  log_fallback(transaction.fallback(), now);
  if (const Step* refusal = transaction.refusal()) {
    if (refusal->objection == Verdict::limited && refusals.admit(now)) {
      log::info("Rate limit exceeded for client {} on tier {}", client.to_string(), refusal->limit().name);
    }
    return;
  }
  if (transaction.failed_open() && failures.admit(now)) log::warning("Rate limiter failed, allowing request");
  for (const Step& step : transaction.steps()) {
    if (step.objection != Verdict::pass && detections.admit(now)) {
      log::info("{} mode: limit {} would have refused client {}", name_of(step.charge->mode, kModeNames),
                step.limit().name, client.to_string());
    }
  }
  if (plan.overlooked != Verdict::pass && detections.admit(now)) {
    log::info("would have refused client {}: {}", client.to_string(),
              plan.overlooked == Verdict::denied      ? "its address is denied"
              : plan.overlooked == Verdict::bad_token ? "its token is missing or invalid"
                                                      : "its path or method can be read in too many ways");
  }
}

void log_call(const DescriptorDecision& decision, Address caller, Nanos now) {
  static log::Throttle throttle(kSecond, 10);
  log_fallback(decision.fallback(), now);
  for (std::size_t i = 0; i < decision.transaction_count(); ++i) {
    for (const Step& step : decision.transaction(i).steps()) {
      if (step.objection == Verdict::limited && throttle.admit(now))
        log::info("a call from {} is over the limit {}, in {} mode", caller.to_string(), step.limit().name,
                  name_of(step.charge->mode, kModeNames));
    }
  }
}

}  // namespace rlbpf
