#include "limiter/waiting_room.hpp"

#include "base/log.hpp"

namespace rlbpf {

// The last quarter is for clients with few seats, so that a handful of heavy ones cannot fill the room.
bool WaitingRoom::has_room_for(const Prefix& client) const {
  constexpr std::size_t kFewSeats = 8;
  const auto found = seats_by_client_.find(client);
  const std::size_t held = found == seats_by_client_.end() ? 0 : found->second;
  return held < most_of_client_ && size() < (held < kFewSeats ? most_ : most_ - most_ / 4);
}

bool WaitingRoom::enter(Seat& seat, Fingerprint line) {
  if (seat.is_taken_ && seat.line_ == line) return true;
  const std::lock_guard lock(mutex_);
  if (seat.is_taken_) {
    leave_line(seat);
  } else if (has_room_for(seat.client)) {
    seat.is_taken_ = true;
    ++seats_by_client_[seat.client];
    ++size_;
  } else {
    static log::Throttle throttle(kMinute);
    ++turned_away_;
    if (throttle.admit())
      log::warning(
          "refusing requests of {} that would wait: --max-waiting or --max-client-waiting is reached",
          seat.client.to_string());
    return false;
  }
  seat.line_ = line;
  if (line != kNoLine) seat.place_ = lines_[line].insert(lines_[line].end(), &seat);
  return true;
}

void WaitingRoom::leave(Seat& seat) {
  if (!std::exchange(seat.is_taken_, false)) return;
  const std::lock_guard lock(mutex_);
  leave_line(seat);
  if (--seats_by_client_[seat.client] == 0) seats_by_client_.erase(seat.client);
  --size_;
}

void WaitingRoom::leave_line(Seat& seat) {
  if (seat.line_ == kNoLine) return;
  const auto line = lines_.find(std::exchange(seat.line_, kNoLine));
  std::list<Seat*>& seats = line->second;
  const bool was_first = seat.place_ == seats.begin();
  seats.erase(seat.place_);
  if (seats.empty()) {
    lines_.erase(line);
  } else if (was_first) {
    seats.front()->nudge();
  }
}

std::size_t WaitingRoom::ahead_of(const Seat& seat, Fingerprint line) const {
  if (size() == 0) return 0;
  const std::lock_guard lock(mutex_);
  const auto found = lines_.find(line);
  if (found == lines_.end() || found->second.front() == &seat) return 0;
  return seat.line_ == line ? 1 : found->second.size();
}

void WaitingRoom::nudge(Fingerprint line) const {
  if (size() == 0) return;
  const std::lock_guard lock(mutex_);
  if (const auto found = lines_.find(line); found != lines_.end()) found->second.front()->nudge();
}

}  // namespace rlbpf
