#pragma once

#include <span>
#include <string_view>

#include "base/address.hpp"

namespace rlbpf {

struct Header {
  std::string_view name;
  std::string_view value;
};

// What the limiter knows of a request. It views its caller's memory.
struct Request {
  std::string_view method;
  std::string_view host;   // normalised
  std::string_view path;   // normalised
  std::string_view query;  // as sent, without "?"
  std::span<const Header> headers;
  Address peer;
  std::string_view literal_path;  // if the path has a second reading
};

}  // namespace rlbpf
