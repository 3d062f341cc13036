#pragma once

#include <compare>
#include <cstdint>
#include <string>
#include <string_view>

#include "base/result.hpp"

namespace rlbpf {

// Where a backend is.
struct BackendUrl {
  bool tls = false;
  std::string host;
  std::uint16_t port = 0;

  static Result<BackendUrl> parse(std::string_view text);
  // "host:port"
  std::string authority() const;
  std::string to_string() const { return (tls ? "https://" : "http://") + authority(); }

  auto operator<=>(const BackendUrl&) const = default;
};

// A DNS name, in which underscores are allowed, or an address.
bool is_host(std::string_view text);
// Takes any scheme and the authority off the front of `url`, and gives the authority.
std::string_view take_authority(std::string_view& url);
std::string join_host_port(std::string_view host, std::uint16_t port);

}  // namespace rlbpf
