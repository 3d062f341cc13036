#include "fleet/call_queue.hpp"

#include <algorithm>

namespace rlbpf {

void CallQueue::note_round_trip(Nanos time, Nanos now) {
  constexpr Nanos kSpan = 2 * kSecond;
  if (now - span_began_ >= kSpan) {
    shortest_ = {kUnknown, shortest_[0]};
    span_began_ = now;
  }
  shortest_[0] = std::min(shortest_[0], time);
}

Nanos CallQueue::round_trip() const {
  const Nanos shortest = std::ranges::min(shortest_);
  return shortest == kUnknown ? 0 : shortest;
}

// Enough to keep the path to Redis full, at about half of the calls that it can run in a second.
std::int64_t CallQueue::window() const {
  constexpr Nanos kTimeForACall = 100 * kMicrosecond;
  return 64 + std::min(round_trip(), timeout_) / kTimeForACall;
}

void CallQueue::advance(Nanos now) {
  constexpr std::array kWindows{4, 1};
  // A call may end as it is sent.
  if (std::exchange(is_advancing_, true)) return;
  for (std::size_t rank = 0; rank < waiting_.size(); ++rank) {
    for (std::deque<Borrowing>& waiting = waiting_[rank]; !waiting.empty();) {
      const bool has_room = under_way_ < kWindows.at(rank) * window();
      const bool is_late = now + std::min(round_trip(), timeout_ * 7 / 8) > waiting.front().sent + timeout_;
      if (!has_room && !is_late) break;
      Borrowing call = std::move(waiting.front());
      waiting.pop_front();
      under_way_ += is_late ? 0 : 1;
      (is_late ? shed_ : send_)(std::move(call));
    }
  }
  is_advancing_ = false;
}

}  // namespace rlbpf
