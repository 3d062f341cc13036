#include "base/clock.hpp"

#include <fmt/format.h>

#include <array>
#include <utility>

namespace rlbpf {

std::string format_utc(Nanos wall) {
  const time_t seconds = wall / kSecond;
  tm parts{};
  gmtime_r(&seconds, &parts);
  std::array<char, 32> text{};
  return {text.data(), strftime(text.data(), text.size(), "%FT%TZ", &parts)};
}

std::string format_duration(Nanos duration) {
  if (duration > 0 && duration < kSecond) return fmt::format("{}ms", divide_up(duration, kMillisecond));
  Nanos left = divide_up(duration, kSecond) * kSecond;
  std::string text;
  for (const auto& [unit, name] : {std::pair{kDay, 'd'}, {kHour, 'h'}, {kMinute, 'm'}, {kSecond, 's'}}) {
    if (left >= unit) text += fmt::format("{}{}", left / unit, name);
    left %= unit;
  }
  return text.empty() ? "0s" : text;
}

}  // namespace rlbpf
