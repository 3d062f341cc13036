#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "base/clock.hpp"
#include "base/result.hpp"

namespace rlbpf {

// `count` events in each `period`.
struct Rate {
  double count = 0;
  Nanos period = kSecond;

  double per_second() const { return count / to_seconds(period); }
  // "100/s", "10/30s"
  std::string to_string() const;
  bool operator==(const Rate&) const = default;
};

// "50ms", "1.5s", "10m", "1h30m", "2 days"; at most ten years.
Result<Nanos> parse_duration(std::string_view text);
// "100/s", "0.5/s", "10/30s", "1000/hour", "5000/month", "10r/s"; the count may be 0.
Result<Rate> parse_rate(std::string_view text);
// "1500", "64KiB", "10MB", "8Mbit", in bytes.
Result<double> parse_size(std::string_view text);
// "10Mbit/s", "2MB/s", "1Gbps", in bytes a second.
Result<double> parse_bandwidth(std::string_view text);
// A whole number, which may group its thousands: "1000", "1,000", "1 000", "1_000", "1000.0".
Result<std::uint64_t> parse_count(std::string_view text);
// "true", "yes", "on", "1" and their opposites, in any case.
Result<bool> parse_boolean(std::string_view text);

// "s", "m", "h", "d", "month", "year", or else a number of seconds.
std::string period_label(Nanos period);

}  // namespace rlbpf
