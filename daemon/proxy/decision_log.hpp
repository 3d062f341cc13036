#pragma once

#include "limiter/decision.hpp"
#include "limiter/descriptor_decision.hpp"

namespace rlbpf {

// Logs what was refused, would have been, or went unchecked. Each kind of line is throttled.
void log_decision(const Decision& decision, Nanos now);
// The same for a call of the rate limit service. It names the caller, and no value of a descriptor.
void log_call(const DescriptorDecision& decision, Address caller, Nanos now);

}  // namespace rlbpf
