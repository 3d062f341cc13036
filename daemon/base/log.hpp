#pragma once

#include <fmt/format.h>

#include <atomic>
#include <string_view>

#include "base/clock.hpp"

// spdlog behind a few functions, which keeps its headers out of every other file.
namespace rlbpf::log {

enum class Level { debug, info, warning, error };
enum class Format { text, json };

// Call before other threads start.
void configure(Level level, Format format);
// Returns once every line so far is written.
void finish();
void write(Level level, std::string_view message);

template <typename... Args>
void debug(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::debug, fmt::format(format, std::forward<Args>(args)...));
}
template <typename... Args>
void info(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::info, fmt::format(format, std::forward<Args>(args)...));
}
template <typename... Args>
void warning(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::warning, fmt::format(format, std::forward<Args>(args)...));
}
template <typename... Args>
void error(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::error, fmt::format(format, std::forward<Args>(args)...));
}

// Lets `burst` lines through at once and then one per `interval`, so that a flood cannot fill a disk.
class Throttle {
 public:
  constexpr explicit Throttle(Nanos interval, int burst = 1)
      : interval_(interval), slack_(interval * (burst - 1)) {}

  bool admit(Nanos now = steady_now()) {
    Nanos due = due_.load(std::memory_order_relaxed);
    return due <= now + slack_ &&
           due_.compare_exchange_strong(due, (due > now ? due : now) + interval_, std::memory_order_relaxed);
  }

 private:
  Nanos interval_;
  Nanos slack_;
  std::atomic<Nanos> due_{0};
};

}  // namespace rlbpf::log
