#include "kernel/kernel_clock.hpp"

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <limits>

namespace rlbpf {
namespace {

Nanos read_steady_offset() {
  // The file describes the namespace of this process's children.
  std::error_code error;
  if (!std::filesystem::equivalent("/proc/self/ns/time", "/proc/self/ns/time_for_children", error)) return 0;
  std::ifstream offsets("/proc/self/timens_offsets");
  std::string clock;
  for (Nanos seconds = 0, nanoseconds = 0; offsets >> clock >> seconds >> nanoseconds;) {
    if (clock == "monotonic") return seconds * kSecond + nanoseconds;
  }
  return 0;
}

Nanos steady_offset() {
  static const Nanos offset = read_steady_offset();
  return offset;
}

// The largest time means "never", and must not be shifted or overflow.
Nanos shift_time(Nanos time, Nanos by) {
  constexpr Nanos kEndOfTime = std::numeric_limits<Nanos>::max();
  return time >= kEndOfTime - std::max<Nanos>(by, 0) ? kEndOfTime : time + by;
}

}  // namespace

Nanos to_kernel_time(Nanos steady) { return std::max<Nanos>(0, shift_time(steady, -steady_offset())); }
Nanos from_kernel_time(Nanos kernel) { return shift_time(kernel, steady_offset()); }

}  // namespace rlbpf
