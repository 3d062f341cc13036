#pragma once

#include <array>
#include <atomic>
#include <optional>

#include "limiter/meter.hpp"

namespace rlbpf {

// Who has been in the fleet lately, as one gateway last heard.
struct Membership {
  static constexpr Nanos kSlack = 5 * kSecond;
  // A gateway that has left may have used its share, so it counts for as long as that use stays in a window.
  // Each limit picks the age that covers its window.
  static constexpr std::array kAges{
      kSlack,         10 * kSecond + kSlack, kMinute + kSlack, 10 * kMinute + kSlack,
      kHour + kSlack, kDay + kSlack,         32 * kDay};

  std::array<std::int64_t, kAges.size()> gateways{};  // that were seen within each age
  // When another gateway last used a share before this one joined, on the steady clock.
  std::optional<Nanos> last_use_before_joining;
};

// How much of a limit one gateway may admit for a key without telling the store, so that all gateways
// together admit at most a twentieth too much. Safe from any thread.
class Shares {
 public:
  void follow(const Membership& membership);
  // A meter for this gateway's share of `whole`. Nothing if that is less than one token, or if the fleet's
  // size is unknown.
  std::optional<Meter> of(const Meter& whole, Nanos now) const;

  void note_use() {
    if (!is_used_.load(std::memory_order_relaxed)) is_used_.store(true, std::memory_order_relaxed);
  }
  // Whether any share has been used since the last call.
  bool was_used() { return is_used_.exchange(false, std::memory_order_relaxed); }

 private:
  static constexpr Nanos kLongAgo = std::numeric_limits<Nanos>::min() / 2;

  std::array<std::atomic<std::int64_t>, Membership::kAges.size()> gateways_{};
  std::atomic<Nanos> last_use_before_joining_{kLongAgo};
  std::atomic<bool> is_used_{false};
};

}  // namespace rlbpf
