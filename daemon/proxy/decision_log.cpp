#include "proxy/decision_log.hpp"

#include "base/log.hpp"

namespace rlbpf {

// Users' alerts match the first two lines: their wording is fixed.
void log_decision(const Decision& decision, Nanos now) {
  static log::Throttle refusals(kSecond, 10);
  static log::Throttle failures(10 * kSecond);
  static log::Throttle detections(kSecond, 10);
  const Transaction& transaction = decision.transaction();
  const Plan& plan = decision.plan();
  const Address client = plan.client.address.without_nat64();

  static log::Throttle fallbacks(10 * kSecond);
  if (const auto mode = transaction.fallback(); mode && fallbacks.admit(now))
    log::warning("Redis did not decide a request, so it follows {}; 'rlbpf status' says why",
                 name_of(*mode, kFailModeNames));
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

}  // namespace rlbpf
