#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <span>

#include "base/calendar.hpp"
#include "base/clock.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

// One window of one limit, in the terms that the algorithms work with.
struct Meter {
  Algorithm algorithm = Algorithm::token_bucket;
  bool count_denied = false;
  std::int64_t capacity = 1;
  Nanos period = kSecond;
  Nanos interval = kSecond;   // a bucket gains a token in this time
  Nanos applied_at = 0;       // on the steady clock: a changed rate counts from here
  Nanos identity = 0;         // tells a limit's windows apart
  std::int64_t queue = 0;     // the part of a bucket's capacity that a request takes only by waiting for it
  std::int64_t headroom = 0;  // by how much the capacity of this counter is larger on some other route
  bool varies_by_route = false;        // in its capacity, so what refuses one request may admit another
  bool settles_later = false;          // a response may bring a refund or a debit
  const Calendar* calendar = nullptr;  // of a fixed window that follows one

  // The most that the counter can hold without a debit.
  std::int64_t ceiling() const { return capacity + headroom; }
  // The number of a fixed window, and its start.
  std::int64_t window_at(Nanos wall) const {
    return calendar != nullptr ? calendar->number_at(wall) : wall / period;
  }
  Nanos start_of(std::int64_t window) const {
    return calendar != nullptr ? calendar->start_of(window) : window * period;
  }

  static Meter of(const Limit& limit, std::span<const Window> windows, std::size_t index, Nanos applied_at,
                  const RouteTerms& terms = {}) {
    const Window& window = windows[index];
    // Rounded down, so that a period's worth of tokens is back within that period.
    const double interval = std::max(1.0, std::floor(static_cast<double>(window.rate.period) /
                                                     (window.capacity > 0 ? window.rate.count : 1)));
    // The shortest window keeps its counters even when an apply changes its period, as from 60/m to 2/s.
    const bool by_period = index > 0 || limit.algorithm == Algorithm::fixed_window;
    const Nanos wait = limit.algorithm == Algorithm::token_bucket ? terms.wait.value_or(limit.wait) : 0;
    const std::int64_t queue = wait / static_cast<Nanos>(interval);
    return {.algorithm = limit.algorithm,
            .count_denied = limit.count_denied,
            .capacity = static_cast<std::int64_t>(terms.capacity.value_or(window.capacity)) + queue,
            .period = window.rate.period,
            .interval = static_cast<Nanos>(interval),
            .applied_at = applied_at,
            .identity = by_period ? window.rate.period : 0,
            .queue = queue,
            .calendar = limit.calendar_of(window.rate.period)};
  }
};

// What a meter answered.
struct Outcome {
  // Where the answer for a shared key came from.
  enum class Source : std::uint8_t {
    in_hand,  // a loan, or a refusal that is remembered
    store,    // a call to the shared store
    share,    // what the gateway may admit without telling the store
    alone,    // the gateway's own count, for want of the store
  };

  bool allowed = true;
  std::int64_t count = 0;    // how much of the capacity is asked for, this request included
  Nanos reset_after = 0;     // until a bucket is full or a window frees its next place
  Nanos retry_after = 0;     // until the next request would pass
  std::int64_t receipt = 0;  // names this charge in a refund
  Source source = Source::in_hand;

  std::int64_t remaining(const Meter& meter) const {
    return count < meter.capacity ? meter.capacity - count : 0;
  }
};

}  // namespace rlbpf
