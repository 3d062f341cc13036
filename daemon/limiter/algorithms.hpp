#pragma once

#include <cstdint>

#include "limiter/meter.hpp"

namespace rlbpf {

class TimeLog;

// The most that a bucket can owe, and that a fixed window can count.
constexpr Nanos kLongestDebt = 3650 * kDay;
constexpr std::int64_t kLargestCount = 1'000'000'000'000'000'000;

// What one key has used of one meter. All zeros is a key that has used nothing.
struct Usage {
  Nanos expires;  // on the steady clock: from then on the key is as good as new
  union {
    Nanos interval;      // token bucket: the price of a token when `expires` was set
    std::int64_t count;  // fixed window and concurrency
    TimeLog* log;        // sliding window; owned
  };
  std::uint32_t moment;  // the low bits of a fixed window's id, or of the tick of a bucket's last use
  std::uint16_t worth;   // the lower, the less is lost by forgetting this key
  Algorithm algorithm;
  bool is_overdrawn;  // a bucket that owes more than its depth by a debit, and not by a lowered burst
};

// Takes `amount` if all of it is there. A refusal costs nothing unless the meter has count_denied.
Outcome charge(Usage& usage, const Meter& meter, Instant now, std::int64_t amount = 1);
// The outcome that a charge would have, without making it. Its `count` does not include `amount`.
Outcome peek(Usage& usage, const Meter& meter, Instant now, std::int64_t amount = 1);
// Takes `amount` whether it is there or not. A bucket pays the debt off before it allows anything again.
Outcome debit(Usage& usage, const Meter& meter, Instant now, std::int64_t amount);
// Undoes an allowed charge, or ends a request in flight.
void refund(Usage& usage, const Meter& meter, std::int64_t receipt, std::int64_t amount = 1);
// Sets `usage` to match the `count` and `reset_after` that the shared store has reported in `state`.
void assign(Usage& usage, const Meter& meter, Instant now, const Outcome& state);
// How much a sliding window must remember, newest first.
std::int64_t amount_kept(const Meter& meter);
// Frees what `usage` owns and zeroes it.
void forget(Usage& usage);

}  // namespace rlbpf
