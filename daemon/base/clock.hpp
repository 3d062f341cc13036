#pragma once

#include <cstdint>
#include <ctime>
#include <string>

namespace rlbpf {

// Durations and points in time are both nanoseconds.
using Nanos = std::int64_t;

constexpr Nanos kMicrosecond = 1'000;
constexpr Nanos kMillisecond = 1'000'000;
constexpr Nanos kSecond = 1'000'000'000;
constexpr Nanos kMinute = 60 * kSecond;
constexpr Nanos kHour = 60 * kMinute;
constexpr Nanos kDay = 24 * kHour;
constexpr Nanos kWeek = 7 * kDay;
// Their mean lengths. A rate with exactly such a period was written as `month` or `year`.
constexpr Nanos kYear = 31'556'952 * kSecond;
constexpr Nanos kMonth = kYear / 12;

// One moment on both clocks. Only what is aligned to the epoch may use `wall`, which can step.
struct Instant {
  Nanos steady = 0;
  Nanos wall = 0;

  Instant operator+(Nanos duration) const { return {steady + duration, wall + duration}; }
};

inline Nanos read_clock(clockid_t clock) {
  timespec time{};
  clock_gettime(clock, &time);
  return time.tv_sec * kSecond + time.tv_nsec;
}
inline Nanos steady_now() { return read_clock(CLOCK_MONOTONIC); }
inline Nanos wall_now() { return read_clock(CLOCK_REALTIME); }
inline Instant instant_now() { return {steady_now(), wall_now()}; }

constexpr std::int64_t divide_up(std::int64_t value, std::int64_t divisor) {
  return (value + divisor - 1) / divisor;
}
constexpr double to_seconds(Nanos duration) { return static_cast<double>(duration) / kSecond; }

// "2026-01-31T12:00:00Z"
std::string format_utc(Nanos wall);
// "250ms", "45s", "1h30m"
std::string format_duration(Nanos duration);

}  // namespace rlbpf
