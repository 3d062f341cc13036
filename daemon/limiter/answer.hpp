#pragma once

#include <array>
#include <string>
#include <vector>

#include "limiter/decision.hpp"

namespace rlbpf {

// What a decision tells the client: headers for any response, and the whole response for a refusal.
class Answer {
 public:
  Answer() = default;
  // The headers view this object.
  Answer(const Answer&) = delete;
  Answer& operator=(const Answer&) = delete;

  void write(const Decision& decision, Instant now);
  // A response of the proxy's own, which keeps the headers written so far.
  void set_error(int code, std::string_view message);
  // The same for a route's own answer. `values` are those of its headers, and must outlast this.
  void set_reply(const Reply& reply, std::span<const std::string> values);
  void clear();

  int status = 0;  // 0 lets the request pass
  std::vector<Header> headers;
  std::string_view content_type;
  std::string body;
  std::string_view error;  // as given to set_error(), so a literal

 private:
  void add_number(std::string_view name, std::int64_t value);
  void write_budget(const Step& step, const ResponseStyle& style, Instant now);
  void write_refusal(const Step& step, const ResponseStyle& style, std::int64_t retry_seconds);

  std::array<std::array<char, 20>, 4> numbers_{};
  std::size_t numbers_used_ = 0;
  std::string draft_policy_;
  std::string draft_state_;
};

// "second", "minute", "hour", "day", or such as "30 seconds".
std::string window_name(const Meter& meter);

}  // namespace rlbpf
