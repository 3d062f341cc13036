#pragma once

#include <absl/container/flat_hash_map.h>

#include <atomic>
#include <functional>
#include <list>
#include <mutex>
#include <unordered_map>

#include "base/address.hpp"
#include "limiter/key_table.hpp"

namespace rlbpf {

// The requests that wait for a limit, of all threads. It bounds their number, and keeps those that wait for
// one counter in a line.
class WaitingRoom {
 public:
  // For a request that has its tokens already, and only waits for a time.
  static constexpr Fingerprint kNoLine = 0;

  // One request's place in the room. Only that request's thread may pass it to the room.
  class Seat {
   public:
    Prefix client;
    // Tells the first of a line to try again. It is called on any thread, and must not call the room.
    std::function<void()> nudge;

    bool is_taken() const { return is_taken_; }
    bool is_in(Fingerprint line) const { return line_ == line; }

   private:
    friend class WaitingRoom;

    bool is_taken_ = false;
    Fingerprint line_ = kNoLine;
    std::list<Seat*>::iterator place_;
  };

  WaitingRoom(std::size_t most, std::size_t most_of_client) : most_(most), most_of_client_(most_of_client) {}

  // Joins the end of `line`, unless it is in that line already. False if there is no room.
  bool enter(Seat& seat, Fingerprint line);
  void leave(Seat& seat);
  // How many are before a newcomer. For a seat in the line, 0 if it is the first, and else 1.
  std::size_t ahead_of(const Seat& seat, Fingerprint line) const;
  void nudge(Fingerprint line) const;

  std::size_t size() const { return size_.load(std::memory_order_relaxed); }
  // Requests that would have waited if there had been room.
  std::uint64_t turned_away() const { return turned_away_.load(std::memory_order_relaxed); }

 private:
  bool has_room_for(const Prefix& client) const;
  void leave_line(Seat& seat);

  const std::size_t most_;
  const std::size_t most_of_client_;
  mutable std::mutex mutex_;
  std::unordered_map<Fingerprint, std::list<Seat*>> lines_;
  absl::flat_hash_map<Prefix, std::size_t> seats_by_client_;
  std::atomic<std::size_t> size_{0};
  std::atomic<std::uint64_t> turned_away_{0};
};

}  // namespace rlbpf
