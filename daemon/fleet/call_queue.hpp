#pragma once

#include <array>
#include <deque>
#include <functional>
#include <limits>

#include "fleet/loan.hpp"

namespace rlbpf {

// Bounds the calls under way, so that Redis answers each in time. Keys that Redis already has go first and
// get a higher bound, so a flood of new keys waits and fails here, without opening the circuit breaker. It
// reads no clock.
class CallQueue {
 public:
  using Handle = std::function<void(Borrowing)>;

  CallQueue(Nanos timeout, Handle send, Handle shed)
      : timeout_(timeout), send_(std::move(send)), shed_(std::move(shed)) {}

  void add(Borrowing call) { waiting_[call.is_known ? 0 : 1].push_back(std::move(call)); }
  // Sends what it may, and sheds what would come too late.
  void advance(Nanos now);
  // Call it once for each call that was sent.
  void note_end() { --under_way_; }
  void note_round_trip(Nanos time, Nanos now);

  // The shortest round trip of the last few seconds, which has no queueing in it.
  Nanos round_trip() const;
  bool has_spare_capacity() const {
    return waiting_[0].empty() && waiting_[1].empty() && under_way_ < window() / 2;
  }

 private:
  static constexpr Nanos kUnknown = std::numeric_limits<Nanos>::max();

  std::int64_t window() const;

  const Nanos timeout_;
  const Handle send_;
  const Handle shed_;
  std::array<std::deque<Borrowing>, 2> waiting_;  // known keys, then new ones
  std::int64_t under_way_ = 0;
  std::array<Nanos, 2> shortest_{kUnknown, kUnknown};  // in this span of time, and in the one before
  Nanos span_began_ = 0;
  bool is_advancing_ = false;
};

}  // namespace rlbpf
