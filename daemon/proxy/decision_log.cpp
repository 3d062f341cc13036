#include "proxy/decision_log.hpp"

#include "base/log.hpp"

namespace rlbpf {

// Users' alerts match the first two lines: their wording is fixed.
void log_decision(const Decision& decision, Nanos now) {
  static log::Throttle refusals(kSecond, 10);
  static log::Throttle failures(10 * kSecond);
  static log::Throttle detections(kSecond, 10);
  const Address client = decision.client().address;

  if (const Step* refusal = decision.refusal()) {
    if (refusal->objection == Verdict::limited && refusals.admit(now)) {
      log::info("Rate limit exceeded for client {} on tier {}", client.to_string(),
                refusal->limit->limit->name);
    }
    return;
  }
  if (decision.failed_open() && failures.admit(now)) log::warning("Rate limiter failed, allowing request");
  for (const Step& step : decision.steps()) {
    if (step.objection != Verdict::pass && detections.admit(now)) {
      log::info("{} mode: limit {} would have refused client {}", name_of(step.mode, kModeNames),
                step.limit->limit->name, client.to_string());
    }
  }
  if (decision.overlooked() != Verdict::pass && detections.admit(now)) {
    log::info("would have refused client {}: {}", client.to_string(),
              decision.overlooked() == Verdict::denied ? "its address is denied"
                                                       : "its token is missing or invalid");
  }
}

}  // namespace rlbpf
