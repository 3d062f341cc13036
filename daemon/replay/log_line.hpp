#pragma once

#include <array>
#include <optional>
#include <string>
#include <string_view>

#include "base/address.hpp"
#include "base/clock.hpp"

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

  // Of those three as words, in that order.
  static LoggedEnding parse(std::string_view text);
};

// Reads the common and combined formats, also after a virtual host or before X-Forwarded-For, and JSON.
class LogLineParser {
 public:
  // Null, or why the line cannot be read. `request` views the line and this object.
  const char* parse(std::string_view line, LoggedRequest& request);

 private:
  const char* parse_common(std::string_view line, LoggedRequest& request);
  const char* parse_json(std::string_view line, LoggedRequest& request);

  std::string last_stamp_;
  Nanos last_time_ = 0;
  std::array<std::string, LoggedRequest::kTexts> owned_;
};

}  // namespace rlbpf
