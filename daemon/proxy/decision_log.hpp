#pragma once

#include "limiter/decision.hpp"

namespace rlbpf {

// Logs what was refused, would have been, or went unchecked. Each kind of line is throttled.
void log_decision(const Decision& decision, Nanos now);

}  // namespace rlbpf
