#include "fleet/redis_url.hpp"

#include "base/address.hpp"
#include "base/text.hpp"
#include "base/url.hpp"

namespace rlbpf {
namespace {

constexpr std::uint16_t kRedisPort = 6379;
constexpr std::uint16_t kSentinelPort = 26379;

std::string decoded(std::string_view text) {
  std::string plain;
  append_percent_decoded(plain, text);
  return plain;
}

Result<> read_database(std::string_view text, RedisUrl& url) {
  const auto number = text.empty() ? 0 : parse_number<std::uint16_t>(text);
  if (!number) return fail("the database must be a number, as in redis://host:6379/2");
  if (*number != 0 && url.kind == RedisUrl::Kind::cluster) return fail("a cluster has only database 0");
  url.login.database = *number;
  return {};
}

Result<> read_parameters(std::string_view query, RedisUrl& url) {
  for (std::string_view value : split_any(query, "&")) {
    const std::string_view name = take_until(value, '=');
    if (name == "db") {
      RLBPF_CHECK(read_database(value, url));
    } else if (name == "username" || name == "user") {
      url.login.user = decoded(value);
    } else if (name == "password") {
      url.login.password = decoded(value);
    } else if (name == "sentinel_username") {
      url.sentinel_login.user = decoded(value);
    } else if (name == "sentinel_password") {
      url.sentinel_login.password = decoded(value);
    } else {
      return fail("the parameters may be db, username, password, sentinel_username and sentinel_password");
    }
  }
  return {};
}

Result<> read_hosts(std::string_view hosts, RedisUrl& url) {
  for (const std::string_view text : split_any(hosts, ",")) {
    const auto parts = split_host_port(text);
    if (!parts || !is_host(parts->host)) return fail("a host is malformed");
    const std::uint16_t usual = url.kind == RedisUrl::Kind::sentinel ? kSentinelPort : kRedisPort;
    const auto port = parts->port.empty() ? usual : parse_number<std::uint16_t>(parts->port);
    if (!port || *port == 0) return fail("a port must be a number from 1 to 65535");
    url.nodes.push_back({std::string(parts->host), *port});
  }
  if (url.nodes.empty()) return fail("it names no host");
  if (url.nodes.size() > 1 && url.kind == RedisUrl::Kind::single)
    return fail("several hosts need redis+sentinel:// or redis+cluster://");
  return {};
}

// As envoyproxy/ratelimit takes REDIS_URL. The port is required, or any stray word would pass for a host.
Result<RedisUrl> read_bare_address(std::string_view text) {
  RedisUrl url;
  if (text.starts_with('/')) {
    url.nodes.push_back({std::string(text)});
    return url;
  }
  if (text.contains(',')) return fail("several hosts need redis+sentinel:// or redis+cluster://");
  if (const auto parts = split_host_port(text); !parts || parts->port.empty())
    return fail("it must be HOST:PORT, a socket's absolute path, or a URL such as redis://HOST");
  RLBPF_CHECK(read_hosts(text, url));
  return url;
}

}  // namespace

std::string RedisNode::to_string() const { return port == 0 ? host : join_host_port(host, port); }

Result<RedisUrl> RedisUrl::parse(std::string_view text) {
  text = trim(text);
  const std::size_t scheme_end = text.find("://");
  if (scheme_end == std::string_view::npos) return read_bare_address(text);
  const std::string scheme = lowered(text.substr(0, scheme_end));
  RedisUrl url{.tls = scheme.starts_with("rediss")};
  const std::string_view variant =
      scheme.starts_with("redis") ? std::string_view(scheme).substr(url.tls ? 6 : 5) : "none";
  const bool is_unix = scheme == "unix" || scheme == "redis+unix";
  if (variant == "+sentinel") url.kind = Kind::sentinel;
  if (variant == "+cluster") url.kind = Kind::cluster;
  if (!is_unix && !variant.empty() && url.kind == Kind::single) {
    return fail("it must start with redis://, rediss://, unix://, redis+sentinel:// or redis+cluster://");
  }

  std::string_view rest = text.substr(scheme_end + 3);
  // The last "@", so that a password works even if it was not percent-encoded.
  const std::size_t at = rest.starts_with('/') && is_unix ? std::string_view::npos
                                                          : rest.substr(0, rest.find("password=")).rfind('@');
  if (at != std::string_view::npos) {
    std::string_view credentials = rest.substr(0, at);
    if (credentials.contains(':')) url.login.user = decoded(take_until(credentials, ':'));
    url.login.password = decoded(credentials);
    rest.remove_prefix(at + 1);
  }
  std::string_view path = take_until(rest, '?');
  if (is_unix) {
    if (!path.starts_with('/'))
      return fail("the socket's path must be absolute, as in unix:///run/redis/redis.sock");
    url.nodes.push_back({decoded(path)});
  } else {
    RLBPF_CHECK(read_hosts(take_until(path, '/'), url));
    if (url.kind == Kind::sentinel) {
      url.master_name = decoded(take_until(path, '/'));
      if (url.master_name.empty())
        return fail("it must name the master, as in redis+sentinel://host1,host2/mymaster");
    }
    RLBPF_CHECK(read_database(path, url));
  }
  RLBPF_CHECK(read_parameters(rest, url));
  return url;
}

std::string RedisUrl::to_string() const {
  if (nodes.front().port == 0) return "unix://" + nodes.front().host;
  std::vector<std::string> hosts;
  hosts.reserve(nodes.size());
  for (const RedisNode& node : nodes) hosts.push_back(node.to_string());
  const char* variant = kind == Kind::sentinel ? "+sentinel" : kind == Kind::cluster ? "+cluster" : "";
  std::string text = fmt::format("redis{}{}://{}", tls ? "s" : "", variant, join(hosts, ","));
  if (kind == Kind::sentinel) text += "/" + master_name;
  if (login.database != 0) text += "/" + std::to_string(login.database);
  return text;
}

}  // namespace rlbpf
