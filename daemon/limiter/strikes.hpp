#pragma once

#include "limiter/decision.hpp"

namespace rlbpf {

// Counts a transaction's refusals toward bans of `address`. Gives the length of the longest that they earn.
Nanos add_strikes(const Transaction& transaction, KeyTable& table, const Policy& policy, Address address,
                  Instant now, const Decision::Convict& convict);

}  // namespace rlbpf
