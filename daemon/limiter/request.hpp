#pragma once

#include <algorithm>
#include <optional>
#include <span>
#include <string_view>

#include "base/address.hpp"
#include "base/text.hpp"

namespace rlbpf {

struct Header {
  std::string_view name;
  std::string_view value;

  bool is(std::string_view wanted) const { return equals_ignoring_case(name, wanted); }
};

// A body is read before the decision only if the plan asks for it.
struct RequestBody {
  enum class State : std::uint8_t {
    absent,  // or not shown to the limiter, as in a check or a log
    unread,
    whole,
    too_large,  // `bytes` is its start
  };

  State state = State::absent;
  std::string_view bytes;               // without the framing of chunks, but still in any Content-Encoding
  std::optional<std::uint64_t> length;  // if the head states it, or it has been read whole
};

// What the limiter knows of a request. It views its caller's memory.
struct Request {
  std::string_view method;
  std::string_view host;   // normalised
  std::string_view path;   // as sent
  std::string_view query;  // as sent, without "?"
  std::span<const Header> headers;
  Address peer;
  bool is_https = false;
  RequestBody body;

  std::size_t count_of(std::string_view name) const {
    return std::ranges::count_if(headers, [&](const Header& header) { return header.is(name); });
  }
  // Of the first header with this name; empty if there is none.
  std::string_view value_of(std::string_view name) const {
    const auto found = std::ranges::find_if(headers, [&](const Header& header) { return header.is(name); });
    return found != headers.end() ? found->value : std::string_view();
  }
};

}  // namespace rlbpf
