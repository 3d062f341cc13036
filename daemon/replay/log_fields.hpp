#pragma once

#include <array>
#include <optional>
#include <string>
#include <string_view>

#include "base/clock.hpp"

namespace rlbpf {

enum class LogField {
  kTime,
  kDate,  // where the time of day stands alone
  kClient,
  kRequest,  // "GET /a HTTP/1.1"
  kMethod,
  kTarget,
  kQuery,
  kHost,
  kReferer,
  kUserAgent,
  kForwardedFor,
  kStatus,
  kResponseBytes,
  kRequestBytes,
  kHeader,  // any other
};
constexpr std::size_t kLogFieldCount = static_cast<std::size_t>(LogField::kHeader);
constexpr std::array<std::string_view, kLogFieldCount> kLogFieldNames{
    "time", "date",    "client",     "request",         "method", "path",           "query",
    "host", "referer", "user_agent", "x_forwarded_for", "status", "response_bytes", "request_bytes"};

// Null, or why a line cannot be read.
using LineFault = const char*;

// The texts that the reader of a format found in one line. They view the line, the reader or this object.
class LogFields {
 public:
  struct Entry {
    std::string_view value;
    std::string_view source;  // what the format calls it
  };

  std::string_view format;
  std::string other_headers;       // lines of "name:value"
  bool logs_peer = true;           // if not, the client can only come from X-Forwarded-For
  bool client_has_port = false;    // settles what the last group of "2001:db8::1:443" is
  bool has_two_addresses = false;  // and the format does not say which is the client

  static bool is_absent(std::string_view value) { return value.empty() || value == "-"; }

  void clear() {
    entries_ = {};
    other_headers.clear();
    logs_peer = true;
    client_has_port = has_two_addresses = false;
  }
  void set(LogField field, std::string_view value, std::string_view source) {
    if (!is_absent(value)) entries_[static_cast<std::size_t>(field)] = {value, source};
  }
  std::string_view operator[](LogField field) const { return entry(field).value; }
  const Entry& entry(LogField field) const { return entries_[static_cast<std::size_t>(field)]; }
  // Emptied room for a value that had to be decoded.
  std::string& room_for(LogField field) {
    std::string& room = rooms_[static_cast<std::size_t>(field)];
    room.clear();
    return room;
  }

 private:
  std::array<Entry, kLogFieldCount> entries_;
  std::array<std::string, kLogFieldCount + 1> rooms_;
};

// ISO 8601, the common log format's time, or Unix time in any unit from seconds to nanoseconds.
std::optional<Nanos> parse_any_log_time(std::string_view text);

// The first `mark` that no backslash escapes.
std::size_t find_unescaped(std::string_view text, std::string_view mark);

// How a format writes the bytes that would break its syntax.
enum class LogEscapes {
  kBackslash,  // JSON's, and the \xHH of nginx and Apache
  kLatin1,     // the same, but \u00HH is one byte, as in rlbpf's own log
  kPercent,    // CloudFront
  kPlus,       // IIS writes + for a space
};

// Gives `text` itself if it has no escapes, and otherwise decodes it into `room`.
std::string_view unescape_logged(std::string_view text, LogEscapes escapes, std::string& room);

}  // namespace rlbpf
