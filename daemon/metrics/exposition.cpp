#include "metrics/exposition.hpp"

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>
#include <sys/resource.h>

#include <deque>
#include <limits>
#include <map>

#include "base/encoding.hpp"
#include "base/files.hpp"
#include "base/text.hpp"
#include "base/version.hpp"

namespace rlbpf {
namespace {

using prometheus::MetricType;
using Labels = std::vector<prometheus::ClientMetric::Label>;

struct Family : prometheus::MetricFamily {
  void add(Labels labels, double value) {
    prometheus::ClientMetric& sample = metric.emplace_back();
    sample.label = std::move(labels);
    sample.counter.value = sample.gauge.value = value;
  }
};

class Page {
 public:
  Family& family(MetricType type, std::string name, std::string help) {
    return families_.emplace_back(Family{{std::move(name), std::move(help), type, {}}});
  }
  Family& counter(std::string name, std::string help) {
    return family(MetricType::Counter, std::move(name), std::move(help));
  }
  Family& gauge(std::string name, std::string help) {
    return family(MetricType::Gauge, std::move(name), std::move(help));
  }

  std::string text() const {
    return prometheus::TextSerializer().Serialize({families_.begin(), families_.end()});
  }

 private:
  std::deque<Family> families_;
};

void add_packets(Page& page, const Readings& readings) {
  Family& packets = page.counter("rlbpf_packets_total", "Packets, by the rule that decided them.");
  Family& bytes = page.counter("rlbpf_bytes_total", "Bytes of packets, by the rule that decided them.");
  for (const auto& [rule, totals] : readings.packets.rules) {
    for (const auto& [action, tally] :
         {std::pair("passed", totals.passed), std::pair("dropped", totals.dropped)}) {
      packets.add({{"rule", rule}, {"action", action}}, tally.packets);
      bytes.add({{"rule", rule}, {"action", action}}, tally.bytes);
    }
  }
  Family& attached = page.gauge("rlbpf_attached", "Whether the kernel program is on an interface.");
  for (const InterfaceStatus& status : readings.interfaces) {
    attached.add({{"interface", status.interface}, {"hook", status.attached ? status.hook : "none"}},
                 status.attached);
  }
  Family& cookies = page.counter("rlbpf_syn_cookies_total",
                                 "SYNs answered in XDP, and clients that came back with a cookie.");
  cookies.add({{"result", "sent"}}, readings.cookies.sent);
  cookies.add({{"result", "admitted"}}, readings.cookies.admitted);
}

void add_decisions(Page& page, const Readings& readings) {
  // A limit and a packet rule may share a name.
  std::map<std::string_view, std::pair<std::uint64_t, std::uint64_t>> detections;
  for (const auto& [rule, totals] : readings.packets.rules)
    detections[rule] = {totals.detected, totals.shadowed};
  Family& requests = page.counter("rlbpf_requests_total", "Requests that a limit allowed or refused.");
  for (const CompiledLimit& compiled : readings.ruleset->limits()) {
    const std::string& name = compiled.limit->name;
    requests.add({{"limit", name}, {"action", "allowed"}}, compiled.counters->allowed);
    requests.add({{"limit", name}, {"action", "limited"}}, compiled.counters->limited);
    detections[name].first += compiled.counters->detected;
    detections[name].second += compiled.counters->shadowed;
  }
  Family& detected =
      page.counter("rlbpf_detections_total", "Requests and packets that block mode would have refused.");
  for (const auto& [name, counts] : detections) {
    detected.add({{"limit", std::string(name)}, {"mode", "detect"}}, counts.first);
    detected.add({{"limit", std::string(name)}, {"mode", "shadow"}}, counts.second);
  }
  Family& evictions =
      page.counter("rlbpf_evictions_total", "Entries that a full table forgot before their time.");
  evictions.add({{"table", "sources"}}, readings.packets.evictions);
  evictions.add({{"table", "keys"}}, readings.key_evictions);
}

void add_costs_and_waits(Page& page, const Readings& readings) {
  Family& cost =
      page.counter("rlbpf_limit_cost_total", "What requests have cost a limit that has cost or count.");
  Family& refunds =
      page.counter("rlbpf_limit_refunds_total", "Requests that cost less than they had reserved.");
  Family& delayed = page.counter("rlbpf_limit_delayed_total", "Requests that a limit made wait.");
  for (const CompiledLimit& compiled : readings.ruleset->limits()) {
    const Labels labels{{"limit", compiled.limit->name}};
    const LimitCounters& counters = *compiled.counters;
    if (compiled.has_costs) {
      cost.add(labels, counters.cost);
      refunds.add(labels, counters.refunds);
    }
    if (compiled.limit->wait > 0 || counters.delayed > 0) delayed.add(labels, counters.delayed);
  }
  page.gauge("rlbpf_waiting_requests", "Requests that wait for a limit.").add({}, readings.waiting);
  page.counter("rlbpf_waiting_refused_total", "Requests refused because too many were waiting.")
      .add({}, readings.waiters_turned_away);
}

void add_proxy(Page& page, const Server& proxy) {
  Family& responses =
      page.counter("rlbpf_http_responses_total", "Responses, by status. 499 is a client that left first.");
  for (std::size_t code = 100; code < WorkerStats::kStatuses; ++code) {
    const std::uint64_t count =
        proxy.total([&](const WorkerStats& stats) -> const Tally& { return stats.responses.at(code); });
    if (count > 0 || code == 200 || code == 429) responses.add({{"code", std::to_string(code)}}, count);
  }

  auto& durations = page.family(MetricType::Histogram, "rlbpf_http_request_duration_seconds",
                                "From a request's head to the end of its response.")
                        .metric.emplace_back()
                        .histogram;
  for (std::size_t i = 0; i <= kDurationBounds.size(); ++i) {
    durations.sample_count +=
        proxy.total([&](const WorkerStats& stats) -> const Tally& { return stats.durations.at(i); });
    durations.bucket.push_back({durations.sample_count, i < kDurationBounds.size()
                                                            ? to_seconds(kDurationBounds.at(i))
                                                            : std::numeric_limits<double>::infinity()});
  }
  durations.sample_sum = static_cast<double>(proxy.total(&WorkerStats::total_duration)) / kSecond;

  page.gauge("rlbpf_http_connections", "Open connections of clients.").add({}, proxy.open_connections());
  page.counter("rlbpf_http_connections_refused_total",
               "Connections closed because a bound on their number was reached.")
      .add({}, proxy.total(&WorkerStats::refused_connections));
  page.counter("rlbpf_http_connections_evicted_total", "Connections closed to make room for new ones.")
      .add({}, proxy.total(&WorkerStats::evicted_connections));
  page.counter("rlbpf_http_streams_refused_total",
               "HTTP/2 requests refused because their client has too many in flight.")
      .add({}, proxy.total(&WorkerStats::refused_streams));
  page.counter("rlbpf_http_unbuffered_bodies_total",
               "Small bodies passed on unfinished, for want of memory to hold them.")
      .add({}, proxy.total(&WorkerStats::unbuffered_bodies));
  page.counter("rlbpf_http_unread_bodies_total",
               "Requests refused for want of memory to read a body that holds a key.")
      .add({}, proxy.total(&WorkerStats::unread_bodies));
  page.counter("rlbpf_unreadable_client_addresses_total",
               "Requests counted as a trusted proxy's own, as it named their client in an unknown form.")
      .add({}, proxy.total(&WorkerStats::unreadable_clients));
  page.counter("rlbpf_upstream_failures_total", "Connections to backends that failed or timed out.")
      .add({}, proxy.total(&WorkerStats::upstream_failures));
  Family& fallbacks =
      page.counter("rlbpf_redis_fallbacks_total", "Requests decided by their fail_mode, for want of Redis.");
  for (std::size_t mode = 0; mode < kFailModeNames.size(); ++mode) {
    fallbacks.add(
        {{"fail_mode", std::string(kFailModeNames.at(mode))}},
        proxy.total([&](const WorkerStats& stats) -> const Tally& { return stats.fallbacks.at(mode); }));
  }
}

void add_rls_calls(Page& page, const Server& proxy) {
  Family& calls =
      page.counter("rlbpf_rls_calls_total", "Calls of Envoy's rate limit service, by their answer.");
  for (std::size_t code = 0; code < kRlsSpellings.size(); ++code) {
    const std::uint64_t count =
        proxy.total([&](const WorkerStats& stats) -> const Tally& { return stats.rls_calls.at(code); });
    if (count > 0 || code <= std::to_underlying(RlsCode::over_limit))
      calls.add({{"code", std::string(kRlsSpellings.at(code).name)}}, count);
  }
}

void add_bans(Page& page, const BanTotals& bans) {
  page.gauge("rlbpf_bans", "Bans in force.").add({}, bans.in_force);
  Family& made =
      page.counter("rlbpf_bans_made_total", "Bans by their cause. Those only detected are not in force.");
  for (const auto& [cause, count] : {std::pair("automatic", bans.automatic),
                                     {"manual", bans.manual},
                                     {"received", bans.received},
                                     {"detected", bans.detected}})
    made.add({{"cause", cause}}, count);
  page.counter("rlbpf_ban_overflows_total", "Bans that were not made, as the table was full.")
      .add({}, bans.overflows);
}

void add_fleet(Page& page, const FleetStatus& fleet) {
  page.gauge("rlbpf_redis_up", "Whether counts are being shared through Redis.")
      .add({}, fleet.health.healthy);
  page.counter("rlbpf_redis_errors_total", "Outages of Redis, and calls that failed or came late.")
      .add({}, fleet.errors);
  page.counter("rlbpf_redis_calls_total", "Scripts sent to Redis.").add({}, fleet.calls);
  Family& unshared =
      page.counter("rlbpf_redis_unshared_total", "Calls and debts that a flood of new keys kept from Redis.");
  unshared.add({{"cause", "full"}}, fleet.keys_declined);
  unshared.add({{"cause", "busy"}}, fleet.calls_shed);
  unshared.add({{"cause", "debt_forgotten"}}, fleet.debts_forgotten);
}

void add_feeds(Page& page, const std::vector<FeedStatus>& feeds) {
  // Feeds that differ only in their options make one series.
  std::map<std::pair<std::string, std::string>, FeedStatus> merged;
  for (const FeedStatus& feed : feeds) {
    const auto [entry, is_new] = merged.try_emplace({feed.field, feed.location}, feed);
    if (is_new) continue;
    entry->second.loaded &= feed.loaded;
    entry->second.notice += feed.notice;
    entry->second.failures += feed.failures;
    entry->second.misses += feed.misses;
  }
  Family& loaded = page.gauge("rlbpf_feed_loaded", "Whether a GeoIP file or key set has a version in use.");
  Family& up = page.gauge("rlbpf_feed_up", "Whether a GeoIP file or key set was good when last read.");
  Family& failures = page.counter("rlbpf_feed_failures_total", "Failed readings of a GeoIP file or key set.");
  Family& misses =
      page.counter("rlbpf_feed_misses_total", "Addresses and tokens looked up with none loaded.");
  for (const auto& [name, feed] : merged) {
    const Labels labels{{"field", feed.field}, {"source", with_bad_bytes_replaced(feed.location)}};
    loaded.add(labels, feed.loaded);
    up.add(labels, feed.notice.empty());
    failures.add(labels, feed.failures);
    misses.add(labels, feed.misses);
  }
}

void add_process(Page& page) {
  page.counter("process_cpu_seconds_total", "User and system time.")
      .add({}, to_seconds(read_clock(CLOCK_PROCESS_CPUTIME_ID)));
  const std::string pages = read_file("/proc/self/statm", 4096).value_or("");
  if (const auto fields = split_any(pages, " "); fields.size() > 1) {
    page.gauge("process_resident_memory_bytes", "Resident memory.")
        .add({}, parse_number<long>(fields[1]).value_or(0) * sysconf(_SC_PAGESIZE));
  }
  if (const auto open = list_folder("/proc/self/fd"))
    page.gauge("process_open_fds", "Open file descriptors.").add({}, open->size());
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0)
    page.gauge("process_max_fds", "The limit on open file descriptors.").add({}, files.rlim_cur);
}

}  // namespace

std::string render_metrics(const Readings& readings) {
  Page page;
  page.gauge("rlbpf_build_info", "The version that runs.").add({{"version", std::string(version())}}, 1);
  page.gauge("rlbpf_policy_revision", "The revision in force.").add({}, readings.revision);
  page.gauge("rlbpf_policy_reload_failed", "Whether the policy file was refused when last read.")
      .add({}, readings.policy_file_failed ? 1 : 0);
  add_packets(page, readings);
  add_decisions(page, readings);
  add_costs_and_waits(page, readings);
  add_bans(page, readings.bans);
  page.counter("rlbpf_access_log_lost_total", "Lines that the disk did not take in time.")
      .add({}, readings.access_lines_lost);
  if (readings.proxy != nullptr) add_proxy(page, *readings.proxy);
  if (readings.proxy != nullptr) add_rls_calls(page, *readings.proxy);
  if (readings.fleet) add_fleet(page, *readings.fleet);
  if (!readings.feeds.empty()) add_feeds(page, readings.feeds);
  add_process(page);
  return page.text();
}

}  // namespace rlbpf
