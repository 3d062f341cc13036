#include "app/gateway.hpp"

#include <sys/resource.h>

#include <algorithm>

#include "app/fleet_member.hpp"
#include "app/rls_support.hpp"
#include "kernel/socket_traits.hpp"
#include "limiter/answer.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kResolvePeriod = 10 * kSecond;
constexpr Nanos kMemberPeriod = 100 * kMillisecond;

// Running out of descriptors hits every client alike, so the bounds that spare the light ones must come
// first.
ProxyBounds within_descriptors(ProxyBounds bounds) {
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    bounds.connections = std::min<std::size_t>(bounds.connections, files.rlim_cur / 3 * 2);
    bounds.streams_per_client = std::min<std::size_t>(bounds.streams_per_client, files.rlim_cur / 4);
  }
  return bounds;
}

}  // namespace

Gateway::Gateway(const RunOptions& options, EventLoop& loop)
    : options(options),
      identity(Identity::open(options.state_folder, options.gateway_name)),
      keys(options.most_keys),
      resolver(kResolvePeriod,
               [this, &loop] {
                 loop.post([this] {
                   if (serving) enforcer->follow_addresses();
                 });
               }),
      services{.keys = keys,
               .bounds = within_descriptors(options.bounds),
               .answer_admin = std::bind_front(&Gateway::answer_admin, this)},
      policies(options.state_folder, options.policy, [this](const auto& policy, const auto& commit) {
        return feeds.switch_to(*policy, [&] { return enforcer->enforce(policy, commit); });
      }) {}

// Each stops before what it calls into.
Gateway::~Gateway() {
  resolver.stop();
  if (admin) admin->stop();
  if (proxy) proxy->stop();
  member.reset();
  if (fleet) fleet->stop();
}

Result<std::unique_ptr<Gateway>> Gateway::open(const RunOptions& options, EventLoop& loop,
                                               const std::vector<Port>& ports, Descriptor pin_lock,
                                               Descriptor old_counts) {
  std::optional<FleetKey> fleet_key;
  if (!options.fleet_key_file.empty()) {
    auto key = FleetKey::load(options.fleet_key_file, options.redis_prefix);
    RLBPF_CHECK(key);
    fleet_key = std::move(*key);
  }
  std::unique_ptr<Gateway> gateway(new Gateway(options, loop));
  gateway->counts.restore(std::move(old_counts));
  auto upstream_tls = TlsClient::create(options.upstream_ca);
  RLBPF_CHECK(upstream_tls);
  gateway->services.upstream_tls = std::move(*upstream_tls);
  if (!options.access_log.empty()) {
    auto access_log = AccessLog::open(options.access_log);
    RLBPF_CHECK(access_log);
    gateway->services.access_log = std::move(*access_log);
  }
  if (!options.tls_listen.empty()) {
    auto tls = TlsServer::create(options.tls_certificates, options.tls_keys);
    RLBPF_CHECK(tls);
    gateway->services.tls = std::move(*tls);
  }
  auto rls = make_rls_services(options);
  RLBPF_CHECK(rls);
  rls->is_ready = std::bind_front(&Gateway::is_ready, gateway.get());
  gateway->services.rls = std::move(*rls);
  if (!options.kernel.interfaces.empty()) {
    auto kernel = PacketLimiter::open(options.kernel, std::move(pin_lock));
    RLBPF_CHECK(kernel);
    gateway->kernel = std::move(*kernel);
  }
  if (options.redis) RLBPF_CHECK(gateway->open_fleet());
  if (options.serves_http()) gateway->proxy = std::make_unique<Server>(gateway->services, options.workers);
  // A thread of its own, so that probes are answered however busy the proxy is.
  if (options.metrics) gateway->admin = std::make_unique<Server>(gateway->services, 1);
  for (const Port& port : ports) gateway->listeners.emplace_back(port.kind, port.endpoint);
  gateway->open_bans(ports);
  std::vector<Ban> own_bans = gateway->bans->restore();
  gateway->enforcer = std::make_unique<Enforcer>(options, gateway->keys, gateway->resolver,
                                                 gateway->kernel.get(), gateway->proxy.get(), *gateway->bans);
  RLBPF_CHECK(gateway->policies.start());
  if (gateway->fleet)
    gateway->fleet->share_bans(std::bind_front(&BanManager::receive, gateway->bans.get()),
                               std::move(own_bans));
  if (gateway->fleet) {
    gateway->member = std::make_unique<FleetMember>(*gateway, std::move(fleet_key));
    loop.every(kMemberPeriod, [member = gateway->member.get()] { member->tend(); });
  }
  return gateway;
}

void Gateway::open_bans(const std::vector<Port>& ports) {
  BanManager::Parts parts{.list = services.bans,
                          .state_folder = options.state_folder,
                          .identity = identity,
                          .kernel = kernel ? &kernel->bans() : nullptr};
  std::set<std::uint16_t> numbers;
  for (const Port& port : ports) {
    if (port.settings.role == Role::proxy) numbers.insert(port.endpoint.port);
  }
  for (const std::uint16_t number : numbers) parts.listening_ports.push_back({number, number});
  parts.disconnect = [this](const Prefix& clients) {
    if (proxy) proxy->disconnect(clients);
  };
  parts.publish = [this](const Ban& ban) {
    if (fleet) fleet->publish(ban);
  };
  bans = std::make_unique<BanManager>(std::move(parts));
  services.convict = std::bind_front(&BanManager::convict, bans.get());
}

Result<> Gateway::open_fleet() {
  RedisOptions redis{*options.redis, options.redis_timeout, options.redis_prefix};
  if (redis.url.tls) {
    auto tls = TlsClient::create(options.redis_ca,
                                 {options.redis_certificate, options.redis_key, options.redis_server_name});
    RLBPF_CHECK(tls);
    redis.tls = std::move(*tls);
  }
  std::set<std::string> hosts;
  for (const RedisNode& node : redis.url.nodes) {
    if (node.port != 0) hosts.insert(node.host);
  }
  resolver.want("redis", hosts);
  fleet = std::make_unique<Fleet>(FleetOptions{redis, identity.id, options.most_redis_keys}, keys, resolver);
  services.store = fleet.get();
  fleet->share_strikes(std::bind_front(&Gateway::convict, this));
  if (kernel) fleet->share_packets(*kernel);
  return {};
}

// For strikes that the fleet has added up. The policy may have changed since.
void Gateway::convict(Address client, const std::string& limit_name, bool pretend) {
  const std::shared_ptr<const Ruleset> ruleset = enforcer->ruleset();
  const std::vector<Limit>& limits = ruleset->policy().limits;
  const auto limit = std::ranges::find(limits, limit_name, &Limit::name);
  if (limit != limits.end() && limit->ban) bans->convict(client, *limit, pretend, steady_now());
}

Readings Gateway::readings() const {
  Readings readings{.revision = policies.current().revision(),
                    .ruleset = enforcer->ruleset(),
                    .proxy = proxy.get(),
                    .key_evictions = keys.evictions(),
                    .waiting = services.waiting.size(),
                    .waiters_turned_away = services.waiting.turned_away()};
  if (kernel) {
    readings.interfaces = kernel->status();
    readings.packets = kernel->totals();
    readings.cookies = kernel->cookie_totals();
  }
  if (services.access_log) readings.access_lines_lost = services.access_log->lines_lost();
  readings.bans = bans->totals();
  readings.policy_file_failed = policies.policy_file_failed();
  readings.feeds = feeds.status();
  if (fleet) readings.fleet = fleet->status();
  return readings;
}

std::vector<std::string> Gateway::setup_notices() const {
  std::vector<std::string> notices;
  if (!kernel && !Attachment::list(options.kernel.pin_folder).value_or(std::vector<Attachment>()).empty()) {
    notices.push_back(
        fmt::format("this daemon has no --interface, but the programs pinned in {0} still limit packets; "
                    "'rlbpf detach --pin-dir {0}' removes them",
                    options.kernel.pin_folder));
  }
  const auto ruleset = enforcer->ruleset();
  if (kernel) std::ranges::move(handshake_notices(ruleset->policy()), std::back_inserter(notices));
  std::ranges::move(enforcer->notices(), std::back_inserter(notices));
  std::ranges::move(rls_notices(options, ruleset->policy()), std::back_inserter(notices));
  if (!(options.listen.empty() && options.tls_listen.empty()) && options.upstream.empty() &&
      std::ranges::all_of(ruleset->policy().routes,
                          [](const Route& route) { return route.upstream.empty() && !route.reply; })) {
    notices.emplace_back("the proxy has no backend, so it answers 502; give it --upstream");
  }
  if (const std::uint64_t count = proxy ? proxy->total(&WorkerStats::unreadable_clients) : 0; count > 0) {
    notices.push_back(
        fmt::format("the client's address could not be read in {} of the requests from trusted proxies, and "
                    "those share the proxy's budget; the log shows the header",
                    count));
  }
  if (const std::uint64_t count = proxy ? proxy->total(&WorkerStats::unbuffered_bodies) : 0; count > 0)
    notices.push_back(fmt::format(
        "request bodies were passed on before they were whole, for want of memory to hold them ({} so far)",
        count));
  if (const std::uint64_t count = proxy ? proxy->total(&WorkerStats::unread_bodies) : 0; count > 0)
    notices.push_back(fmt::format(
        "large bodies that hold a key were refused, for want of memory to read them ({} so far)", count));
  if (const std::uint64_t count = services.waiting.turned_away(); count > 0)
    notices.push_back(
        fmt::format("requests were refused that would have waited, as --max-waiting or --max-client-waiting "
                    "was reached ({} so far)",
                    count));
  if (const FleetStatus shared = fleet ? fleet->status() : FleetStatus(); fleet) {
    if (shared.is_full)
      notices.emplace_back(
          "Redis has reached --redis-max-keys or is near its maxmemory, so new keys follow their fail_mode");
    if (!shared.eviction_policy.empty())
      notices.push_back(
          fmt::format("Redis's maxmemory-policy {} can evict counts and bans, which frees a spent client; "
                      "set it to noeviction",
                      printable(shared.eviction_policy)));
  }
  for (FeedStatus& feed : feeds.status()) {
    if (!feed.notice.empty()) notices.push_back(std::move(feed.notice));
  }
  if (std::string unsaved = counts.notice(); !unsaved.empty()) notices.push_back(std::move(unsaved));
  return notices;
}

bool Gateway::is_ready() const {
  return (serving || handing_over) &&
         (!kernel || std::ranges::all_of(kernel->status(), &InterfaceStatus::attached));
}

void Gateway::answer_admin(const Request& request, Answer& answer) const {
  answer.status = 200;
  answer.content_type = "text/plain; charset=utf-8";
  std::string path;
  normalise_path(request.path, path);
  if (path == "/metrics") {
    answer.content_type = "text/plain; version=0.0.4; charset=utf-8";
    answer.body = render_metrics(readings());
  } else if (path == "/healthz" || (path == "/readyz" && is_ready())) {
    answer.body = "ok\n";
  } else if (path == "/readyz") {
    answer.status = 503;
    answer.body = "not ready; 'rlbpf status' says why\n";
  } else {
    answer.status = 404;
    answer.body = "there are /metrics, /healthz and /readyz\n";
  }
}

}  // namespace rlbpf
