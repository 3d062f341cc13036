#pragma once

#include "base/result.hpp"
#include "limiter/ban_list.hpp"
#include "limiter/ruleset.hpp"
#include "rlbpf/control.pb.h"

namespace rlbpf {

// What a request would meet. It charges nothing, and `bans` may be null.
Result<v1::Explanation> explain(const Ruleset& ruleset, const BanList* bans,
                                const v1::ExplainRequest& question);

// "100/s, burst 200", "5/m" or "20 in flight"
std::string describe_meter(const Meter& meter);

}  // namespace rlbpf
