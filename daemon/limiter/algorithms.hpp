#pragma once

#include <cstdint>

#include "limiter/meter.hpp"

namespace rlbpf {

class TimeLog;

// What one key has used of one meter. All zeros is a key that has used nothing.
struct Usage {
  Nanos expires;  // on the steady clock: from then on the key is as good as new
  union {
    Nanos interval;      // token bucket: the price of a token when `expires` was set
    std::int64_t count;  // fixed window and concurrency
    TimeLog* log;        // sliding window; owned
  };
  std::uint32_t moment;    // the low bits of a fixed window's id, or of the tick of a bucket's last use
  std::uint16_t standing;  // the lower, the less is lost by forgetting this key
  Algorithm algorithm;
};

// Charges one request. A refusal costs nothing unless the meter has count_denied.
Outcome charge(Usage& usage, const Meter& meter, Instant now);
// What a request would be told, without charging it. `count` leaves that request out.
Outcome peek(Usage& usage, const Meter& meter, Instant now);
// Undoes an allowed charge, or ends a request in flight.
void refund(Usage& usage, const Meter& meter, std::int64_t receipt);
// Frees what `usage` owns and zeroes it.
void forget(Usage& usage);

}  // namespace rlbpf
