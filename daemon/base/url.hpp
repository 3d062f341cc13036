#pragma once

#include <compare>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.hpp"

namespace rlbpf {

// Where a backend is.
struct BackendUrl {
  bool tls = false;
  std::string host;
  std::uint16_t port = 0;
  bool http2 = false;
  std::string unix_path;    // instead of a host and port
  std::string server_name;  // to verify instead of the host

  static Result<BackendUrl> parse(std::string_view text);
  // "host:port"
  std::string authority() const;
  std::string to_string() const;

  auto operator<=>(const BackendUrl&) const = default;
};

// One request is made ready for all backends of a list, so they must agree on the version of HTTP.
Result<> check_one_protocol(const std::vector<BackendUrl>& urls);
// Gives `name` to those of `urls` that use TLS. Fails if none does.
Result<> set_server_name(std::vector<BackendUrl>& urls, std::string_view name);

// A DNS name, in which underscores are allowed, or an address.
bool is_host(std::string_view text);
// Takes any scheme and the authority off the front of `url`, and gives the authority.
std::string_view take_authority(std::string_view& url);
std::string join_host_port(std::string_view host, std::uint16_t port);

}  // namespace rlbpf
