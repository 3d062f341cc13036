#include "fleet/shares.hpp"

#include <algorithm>

namespace rlbpf {

void Shares::follow(const Membership& membership) {
  last_use_before_joining_ = membership.last_use_before_joining.value_or(kLongAgo);
  for (std::size_t i = 0; i < gateways_.size(); ++i) gateways_[i] = membership.gateways[i];
}

std::optional<Meter> Shares::of(const Meter& whole, Nanos now) const {
  constexpr std::int64_t kSharedOut = 20;  // all shares together are a twentieth of the limit
  constexpr auto& kAges = Membership::kAges;
  // A calendar's day may have 25 hours, and its month 31 days.
  const Nanos longest_window = whole.period + (whole.calendar != nullptr ? whole.period / 24 : 0);
  const Nanos span =
      whole.algorithm == Algorithm::token_bucket ? whole.capacity * whole.interval : longest_window;
  const auto age = std::lower_bound(kAges.begin(), kAges.end() - 1, span + Membership::kSlack - kSecond);
  const std::int64_t gateways = gateways_[age - kAges.begin()].load(std::memory_order_relaxed);
  // Gateways that joined earlier may have used their shares already. Only the share of the gateway that first
  // tells the store is then to spare, and 1/n(n-1) summed over all latecomers is no more than that.
  const bool is_latecomer = now - last_use_before_joining_.load(std::memory_order_relaxed) < span + kSecond;
  const std::int64_t parts =
      kSharedOut * gateways * (is_latecomer ? std::max<std::int64_t>(1, gateways - 1) : 1);
  if (parts == 0 || whole.capacity < parts) return std::nullopt;
  Meter share = whole;
  share.count_denied = false;
  share.capacity /= parts;
  share.interval *= parts;
  return share;
}

}  // namespace rlbpf
