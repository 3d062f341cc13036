#pragma once

#include "base/result.hpp"
#include "limiter/ban_list.hpp"
#include "limiter/ruleset.hpp"
#include "rlbpf/control.pb.h"

namespace rlbpf {

// What a request would meet. It charges nothing, and `bans` may be null. A key is looked for in a body of up
// to `most_body_bytes`.
Result<v1::Explanation> explain(const Ruleset& ruleset, const BanList* bans,
                                const v1::ExplainRequest& question, std::size_t most_body_bytes);

}  // namespace rlbpf
