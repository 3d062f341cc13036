#pragma once

#include <array>
#include <optional>
#include <string_view>

#include "base/address.hpp"
#include "base/clock.hpp"
#include "base/text.hpp"

namespace rlbpf {

// What an access log says of one request. A text that it lacks is empty.
struct LoggedRequest {
  enum Text { kMethod, kTarget, kHost, kReferer, kUserAgent, kForwardedFor, kOtherHeaders, kEnding, kTexts };

  Nanos time = 0;
  Address client;
  // Other headers are lines of "name:value". The ending is left as text, as few policies need it.
  std::array<std::string_view, kTexts> texts;
};

// How a logged request ended.
struct LoggedEnding {
  std::optional<int> status;
  std::optional<std::uint64_t> response_bytes;
  std::optional<std::uint64_t> request_bytes;

  // Of those three as lines, in that order.
  static LoggedEnding parse(std::string_view text) {
    const auto take_number = [&] {
      std::string_view line = take_until(text, '\n');
      // A tool that holds every number as a float writes 200.0.
      if (line.ends_with(".0")) line.remove_suffix(2);
      return parse_number<std::uint64_t>(line);
    };
    LoggedEnding ending;
    if (const std::uint64_t status = take_number().value_or(0); status >= 100 && status <= 599)
      ending.status = static_cast<int>(status);
    ending.response_bytes = take_number();
    ending.request_bytes = take_number();
    return ending;
  }
};

}  // namespace rlbpf
