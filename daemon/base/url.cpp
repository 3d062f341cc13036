#include "base/url.hpp"

#include <sys/un.h>

#include <algorithm>
#include <functional>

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
  if (starts_with_ignoring_case(text, "unix:")) {
    const std::string_view path = text.substr(text.substr(5).starts_with("///") ? 7 : 5);
    if (!path.starts_with('/') || path.size() >= sizeof sockaddr_un::sun_path || path.contains('\0'))
      return fail("'{}' needs an absolute path of under 108 bytes, such as unix:/run/app.sock",
                  printable(text));
    return BackendUrl{.unix_path = std::string(path)};
  }
  const std::string scheme = lowered(text.substr(0, text.find("://")));
  const bool tls = scheme == "https" || scheme == "h2";
  if (!text.contains("://") || !(tls || scheme == "http" || scheme == "h2c")) {
    return fail(
        "'{}' must start with http:// or https://, with h2c:// or h2:// for HTTP/2 and gRPC, or with unix:",
        printable(text));
  }
  std::string_view path = text.substr(scheme.size() + 3);
  const std::string_view authority = take_until(path, '/');
  if (authority.contains('@')) return fail("a backend's URL cannot hold a user or password");
  if (!path.empty())
    return fail("'{}' has a path, but requests are passed on with their own", printable(text));
  const auto parts = split_host_port(authority);
  if (parts && is_host(parts->host)) {
    const std::string_view usual_port = tls ? "443" : "80";
    const auto port = parse_number<std::uint16_t>(parts->port.empty() ? usual_port : parts->port);
    if (port && *port != 0) return BackendUrl{tls, lowered(parts->host), *port, scheme.starts_with("h2")};
  }
  return fail("'{}' is not a URL such as http://127.0.0.1:9000", printable(text));
}

std::string BackendUrl::authority() const {
  return unix_path.empty() ? join_host_port(host, port) : "localhost";
}

std::string BackendUrl::to_string() const {
  if (!unix_path.empty()) return "unix:" + unix_path;
  return (http2 ? (tls ? "h2://" : "h2c://") : (tls ? "https://" : "http://")) + authority();
}

Result<> check_one_protocol(const std::vector<BackendUrl>& urls) {
  const auto odd = std::ranges::adjacent_find(urls, std::not_equal_to(), &BackendUrl::http2);
  if (odd == urls.end()) return {};
  return fail("{} and {} speak different versions of HTTP; give each its own route", odd[0].to_string(),
              odd[1].to_string());
}

Result<> set_server_name(std::vector<BackendUrl>& urls, std::string_view name) {
  if (!is_host(name)) return fail("'{}' is not a name such as api.example.com", printable(name));
  if (std::ranges::none_of(urls, &BackendUrl::tls))
    return fail("needs an https:// or h2:// upstream beside it");
  for (BackendUrl& url : urls) {
    if (url.tls) url.server_name = lowered(name);
  }
  return {};
}

}  // namespace rlbpf
