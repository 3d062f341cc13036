#include "cli/run_options.hpp"

#include <net/if.h>

#include <algorithm>

#include "base/text.hpp"
#include "base/units.hpp"
#include "base/url.hpp"
#include "cli/places.hpp"

namespace rlbpf {
namespace {

using Arity = RunOption::Arity;

template <typename Field, typename Value>
void store(Field& field, Value value) {
  field = std::move(value);
}
template <typename Value>
void store(std::vector<Value>& field, Value value) {
  field.push_back(std::move(value));
}

template <typename Select, typename Parse>
auto setter(Select select, Parse parse) {
  return [=](RunOptions& options, const std::string& text) -> Result<> {
    auto value = parse(text);
    RLBPF_CHECK(value);
    store(select(options), std::move(*value));
    return {};
  };
}

#define SETS(field, parse) setter([](RunOptions& options) -> auto& { return options.field; }, parse)

Result<std::string> any_text(const std::string& text) { return text; }

auto count_within(std::uint64_t least, std::uint64_t most) {
  return [=](const std::string& text) -> Result<std::uint64_t> {
    auto count = parse_count(text);
    if (count && (*count < least || *count > most)) return fail("must be from {} to {}", least, most);
    return count;
  };
}

template <typename Enum>
auto one_of(const std::vector<std::string_view>& names) {
  return [=](const std::string& text) -> Result<Enum> {
    const auto found = std::ranges::find(names, lowered(text) == "warn" ? "warning" : lowered(text));
    if (found == names.end()) return fail("'{}' is not known; {}", printable(text), suggest(text, names));
    return static_cast<Enum>(found - names.begin());
  };
}

Result<Nanos> some_time(const std::string& text) {
  auto duration = parse_duration(text);
  if (duration && *duration < kMillisecond) return fail("must be at least 1ms");
  return duration;
}

Result<std::size_t> header_size(const std::string& text) {
  const auto bytes = parse_size(text);
  RLBPF_CHECK(bytes);
  if (*bytes < 1024 || *bytes > 1 << 20) return fail("must be from 1KiB to 1MiB");
  return static_cast<std::size_t>(*bytes);
}

auto size_up_to(std::size_t most, std::string_view written) {
  return [=](const std::string& text) -> Result<std::size_t> {
    const auto bytes = parse_size(text);
    RLBPF_CHECK(bytes);
    if (*bytes > static_cast<double>(most)) return fail("must be at most {}", written);
    return static_cast<std::size_t>(*bytes);
  };
}

Result<std::string> interface_name(const std::string& text) {
  if (text.empty() || text.size() >= IFNAMSIZ || text.find_first_of("/ ,") != std::string::npos)
    return fail("'{}' is not an interface's name; 'ip link' lists them", printable(text));
  return text;
}

template <auto Parse>
auto or_off(const std::string& text) -> Result<std::optional<typename decltype(Parse(text))::value_type>> {
  if (lowered(text) == "off") return std::nullopt;
  return Parse(text);
}

Result<std::string> key_prefix(const std::string& text) {
  if (text.empty() || text != printable(text) || text.contains(' '))
    return fail("must be a word of printable ASCII");
  return text;
}

Result<std::string> name_to_verify(const std::string& text) {
  if (!text.empty() && !is_host(text)) return fail("'{}' is not a host's name", printable(text));
  return text;
}

std::vector<RunOption> make_table() {
  const ProxyBounds bounds;
  const auto time = format_duration;
  return {
      {"interface", "NAME", "", "Limit the packets that arrive here", SETS(kernel.interfaces, interface_name),
       Arity::many},
      {"attach", "HOOK", "auto", "auto (native XDP, else TC), xdp, xdp-generic or tc",
       SETS(kernel.attach, one_of<AttachMode>({"auto", "xdp", "xdp-generic", "tc"}))},
      {"max-sources", "N", "1048576", "How many sources the kernel tracks",
       SETS(kernel.most_sources, count_within(1, 1 << 26))},
      {"max-keys", "N", "1048576", "How many keys the proxy counts",
       SETS(most_keys, count_within(1, 1 << 30))},
      {"listen", "ADDR:PORT", "", "Proxy HTTP/1 and h2c", SETS(listen, Endpoint::parse), Arity::many},
      {"tls-listen", "ADDR:PORT", "", "Proxy HTTPS, with HTTP/1.1 and HTTP/2",
       SETS(tls_listen, Endpoint::parse), Arity::many},
      {"tls-cert", "FILE", "", "A PEM certificate with its chain; read again on SIGHUP",
       SETS(tls_certificates, any_text), Arity::paths},
      {"tls-key", "FILE", "", "The key of each --tls-cert, in the same order", SETS(tls_keys, any_text),
       Arity::paths},
      {"proxy-protocol", "", "", "Trusted proxies may open with a PROXY header",
       SETS(proxy_protocol, parse_boolean), Arity::flag},
      {"check-listen", "ADDR:PORT", "", "Give decisions to a proxy that you already run",
       SETS(check_listen, Endpoint::parse), Arity::many},
      {"rls-listen", "ADDR:PORT", "", "Serve Envoy's rate limit service, by gRPC",
       SETS(rls_listen, Endpoint::parse), Arity::many},
      {"rls-http-listen", "ADDR:PORT", "", "Serve the rate limit service's /json, /healthcheck and /rlconfig",
       SETS(rls_http_listen, Endpoint::parse), Arity::many},
      {"rls-cert", "FILE", "", "A PEM certificate for TLS on --rls-listen; read again on SIGHUP",
       SETS(rls_certificate, any_text)},
      {"rls-key", "FILE", "", "The key of --rls-cert, unless that file holds it", SETS(rls_key, any_text)},
      {"rls-client-ca", "FILE", "", "Callers on --rls-listen must show a certificate that these verify",
       SETS(rls_client_ca, any_text)},
      {"rls-client-san", "NAME", "", "A caller's certificate must have one of these DNS names or URIs",
       SETS(rls_client_names, any_text), Arity::many},
      {"upstream", "URL", "", "A backend for the routes that name none", SETS(upstream, BackendUrl::parse),
       Arity::many},
      {"upstream-ca", "FILE", "", "Verify https backends by these certificates, not the system's",
       SETS(upstream_ca, any_text)},
      {"upstream-server-name", "NAME", "", "Verify each --upstream by this name, not its own",
       SETS(upstream_server_name, any_text)},
      {"policy", "PATH", "", "The policy to apply at start and on a reload, instead of the default",
       SETS(policy, any_text)},
      {"watch", "", "", "Also apply --policy when it, or a file that it names, changes",
       SETS(watch, parse_boolean), Arity::flag},
      {"trusted-proxy", "CIDR", "", "Replaces the policy's client_ip.trusted_proxies",
       SETS(trusted_proxies, Prefix::parse), Arity::many},
      {"xff-trusted-hops", "N", "", "Replaces the policy's client_ip.trusted_hops",
       SETS(trusted_hops, count_within(0, 100))},
      {"redis", "URL", "", "Share counts through this Redis; the default is $REDIS_URL, and 'off' is none",
       SETS(redis, or_off<RedisUrl::parse>)},
      {"redis-timeout", "D", "50ms", "The longest that a request waits for Redis",
       SETS(redis_timeout, some_time)},
      {"redis-prefix", "TEXT", "rl", "The prefix of every Redis key", SETS(redis_prefix, key_prefix)},
      {"redis-ca", "FILE", "", "Verify Redis by these certificates, not the system's",
       SETS(redis_ca, any_text)},
      {"redis-cert", "FILE", "", "A PEM client certificate to show to Redis",
       SETS(redis_certificate, any_text)},
      {"redis-key", "FILE", "", "The key of --redis-cert, unless that file holds it",
       SETS(redis_key, any_text)},
      {"redis-server-name", "NAME", "", "Verify every Redis server by this name, not its own",
       SETS(redis_server_name, name_to_verify)},
      {"redis-max-keys", "N", "1000000", "The most keys that all gateways together keep in Redis",
       SETS(most_redis_keys, count_within(1, 1ULL << 40))},
      {"fleet-key", "FILE", "", "The secret that lets 'policy apply --fleet' reach this gateway",
       SETS(fleet_key_file, any_text)},
      {"gateway-name", "NAME", "", "The name shown in 'fleet status' and bans, instead of the host's",
       SETS(gateway_name, any_text)},
      {"metrics", "ADDR:PORT", "127.0.0.1:9478", "Serve /metrics, /healthz and /readyz, or 'off'",
       SETS(metrics, or_off<Endpoint::parse>)},
      {"control", "SOCKET", own_control_socket(), "Serve the control API", SETS(control_socket, any_text)},
      {"state-dir", "DIR", own_state_folder(), "Where applied policies, manual bans and counts are kept",
       SETS(state_folder, any_text)},
      {"pin-dir", "DIR", kDefaultPinFolder, "Where the kernel's maps and links are pinned",
       SETS(kernel.pin_folder, any_text)},
      {"takeover", "", "", "Replace the daemon on --control, refusing no connection",
       SETS(takeover, parse_boolean), Arity::flag},
      {"workers", "N", std::to_string(usable_cpus()), "Proxy threads", SETS(workers, count_within(1, 1024))},
      {"log-level", "LEVEL", "info", "debug, info, warning or error",
       SETS(log_level, one_of<log::Level>({"debug", "info", "warning", "error"}))},
      {"log-format", "FORMAT", "text", "text or json",
       SETS(log_format, one_of<log::Format>({"text", "json"}))},
      {"access-log", "FILE", "", "A line of JSON for each request; opened anew on SIGUSR1",
       SETS(access_log, any_text)},
      {"max-header-size", "SIZE", fmt::format("{}KiB", bounds.header_bytes >> 10),
       "The largest size of a request's line and headers", SETS(bounds.header_bytes, header_size)},
      {"max-connections", "N", std::to_string(bounds.connections),
       "The most connections of all clients together", SETS(bounds.connections, count_within(1, 1 << 30))},
      {"max-client-connections", "N", std::to_string(bounds.connections_per_client),
       "The most connections of one client", SETS(bounds.connections_per_client, count_within(1, 1 << 30))},
      {"max-streams", "N", std::to_string(bounds.streams),
       "The most streams at once on one HTTP/2 connection", SETS(bounds.streams, count_within(1, 10'000))},
      {"max-client-streams", "N", std::to_string(bounds.streams_per_client),
       "The most HTTP/2 streams of one client at once",
       SETS(bounds.streams_per_client, count_within(0, 1 << 30))},
      {"max-waiting", "N", std::to_string(bounds.waiting), "The most requests that may wait for a limit",
       SETS(bounds.waiting, count_within(0, 1 << 30))},
      {"max-client-waiting", "N", std::to_string(bounds.waiting_per_client),
       "The most waiting requests of one client", SETS(bounds.waiting_per_client, count_within(0, 1 << 30))},
      {"body-buffer", "SIZE", fmt::format("{}KiB", bounds.body_buffer >> 10),
       "A body up to this size is read whole before a backend is used",
       SETS(bounds.body_buffer, size_up_to(16 << 20, "16MiB"))},
      {"min-rate", "SIZE", std::to_string(bounds.min_rate),
       "The fewest bytes a second at which a client may send or receive a body",
       SETS(bounds.min_rate, size_up_to(1 << 30, "1GiB"))},
      {"header-timeout", "D", time(bounds.header_time),
       "How long a client may take to send a request's headers", SETS(bounds.header_time, some_time)},
      {"body-timeout", "D", time(bounds.body_time),
       "How long a client may pause while it sends or receives a body", SETS(bounds.body_time, some_time)},
      {"idle-timeout", "D", time(bounds.idle_time),
       "How long a client's connection may be idle between requests", SETS(bounds.idle_time, some_time)},
      {"connect-timeout", "D", time(bounds.connect_time), "How long connecting to a backend may take",
       SETS(bounds.connect_time, some_time)},
      {"upstream-timeout", "D", time(bounds.upstream_time),
       "How long a backend may pause while it sends or receives", SETS(bounds.upstream_time, some_time)},
      {"upstream-idle-timeout", "D", fmt::format("{}ms", bounds.upstream_idle_time / kMillisecond),
       "How long a backend connection is kept idle; keep it below the backend's own",
       SETS(bounds.upstream_idle_time, some_time)},
      {"stream-timeout", "D", time(bounds.stream_time),
       "How long a WebSocket, event stream or gRPC stream may be silent",
       SETS(bounds.stream_time, some_time)},
      {"drain-timeout", "D", time(bounds.drain_time), "How long requests may take to finish after SIGTERM",
       SETS(bounds.drain_time, some_time)},
  };
}

}  // namespace

std::string RunOption::variable() const {
  std::string text = "RLBPF_" + uppered(name);
  std::ranges::replace(text, '-', '_');
  return text;
}

const std::vector<RunOption>& run_option_table() {
  static const std::vector<RunOption> table = make_table();
  return table;
}

Settings settings_of_environment() {
  Settings settings;
  for (const RunOption& option : run_option_table()) {
    std::string variable = option.variable();
    if (option.name == "redis" && environment(variable).empty()) variable = "REDIS_URL";
    if (const std::string value = environment(variable); !value.empty())
      settings[option.name].push_back({value, variable});
  }
  return settings;
}

Result<RunOptions> make_run_options(const std::vector<Settings>& layers) {
  RunOptions options;
  for (const RunOption& option : run_option_table()) {
    const auto layer = std::ranges::find_if(
        layers, [&](const Settings& settings) { return settings.contains(option.name); });
    if (layer == layers.end()) {
      if (!option.default_value.empty()) RLBPF_CHECK(option.set(options, option.default_value));
      continue;
    }
    for (const Setting& setting : layer->at(option.name)) {
      for (const std::string_view value :
           option.repeats() ? split_any(setting.value, option.arity == Arity::paths ? "," : ", \t")
                            : std::vector<std::string_view>{setting.value}) {
        if (const auto set = option.set(options, std::string(trim(value))); !set)
          return fail("{}: {}", setting.origin, set.error());
      }
    }
  }
  if (options.tls_listen.empty() != options.tls_certificates.empty())
    return fail("--tls-listen and --tls-cert need each other");
  if (!options.tls_keys.empty() && options.tls_keys.size() != options.tls_certificates.size())
    return fail("give a --tls-key for each --tls-cert, in the same order");
  if (options.watch && options.policy.empty()) return fail("--watch needs --policy");
  if (!options.rls_certificate.empty() && options.rls_listen.empty())
    return fail("--rls-cert needs --rls-listen");
  if (options.rls_certificate.empty() && !(options.rls_key.empty() && options.rls_client_ca.empty()))
    return fail("--rls-key and --rls-client-ca need --rls-cert");
  if (!options.rls_client_names.empty() && options.rls_client_ca.empty())
    return fail("--rls-client-san needs --rls-client-ca");
  if (!options.redis_key.empty() && options.redis_certificate.empty())
    return fail("--redis-key needs --redis-cert");
  if (options.redis && !options.redis->tls &&
      !(options.redis_certificate.empty() && options.redis_server_name.empty()))
    return fail("--redis-cert and --redis-server-name need a --redis that starts with rediss");
  if (const auto agree = check_one_protocol(options.upstream); !agree)
    return fail("--upstream: {}", agree.error());
  if (!options.upstream_server_name.empty()) {
    if (const auto set = set_server_name(options.upstream, options.upstream_server_name); !set)
      return fail("--upstream-server-name: {}", set.error());
  }
  auto& interfaces = options.kernel.interfaces;
  std::ranges::sort(interfaces);
  interfaces.erase(std::ranges::unique(interfaces).begin(), interfaces.end());
  return options;
}

}  // namespace rlbpf
