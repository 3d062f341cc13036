#include "base/url.hpp"

#include <algorithm>

#include "base/address.hpp"
#include "base/text.hpp"

namespace rlbpf {

bool is_host(std::string_view text) {
  if (text.contains(':')) return Address::parse(text).has_value();
  return !text.empty() && text.size() <= 254 && std::ranges::all_of(text, [](char c) {
    return is_alphanumeric(c) || c == '.' || c == '-' || c == '_';
  });
}

std::string_view take_authority(std::string_view& url) {
  if (const std::size_t scheme = url.find("://"); scheme < url.find_first_of("/?"))
    url.remove_prefix(scheme + 3);
  const std::string_view authority = url.substr(0, url.find_first_of("/?"));
  url.remove_prefix(authority.size());
  return authority;
}

std::string join_host_port(std::string_view host, std::uint16_t port) {
  return host.contains(':') ? fmt::format("[{}]:{}", host, port) : fmt::format("{}:{}", host, port);
}

Result<BackendUrl> BackendUrl::parse(std::string_view text) {
  const bool tls = starts_with_ignoring_case(text, "https://");
  if (!tls && !starts_with_ignoring_case(text, "http://")) {
    return fail("'{}' must start with http:// or https://", printable(text));
  }
  std::string_view path = text.substr(tls ? 8 : 7);
  const std::string_view authority = take_until(path, '/');
  if (authority.contains('@')) return fail("a backend's URL cannot hold a user or password");
  if (!path.empty())
    return fail("'{}' has a path, but requests are passed on with their own", printable(text));
  const auto parts = split_host_port(authority);
  if (parts && is_host(parts->host)) {
    const std::string_view usual_port = tls ? "443" : "80";
    const auto port = parse_number<std::uint16_t>(parts->port.empty() ? usual_port : parts->port);
    if (port && *port != 0) return BackendUrl{tls, lowered(parts->host), *port};
  }
  return fail("'{}' is not a URL such as http://127.0.0.1:9000", printable(text));
}

std::string BackendUrl::authority() const { return join_host_port(host, port); }

}  // namespace rlbpf
