#include <benchmark/benchmark.h>

#include <mutex>
#include <random>
#include <unordered_map>

#include "bench/rounds.hpp"
#include "limiter/decision.hpp"
#include "support/policy_text.hpp"

namespace rlbpf::bench {
namespace {

constexpr int kRounds = 31;
constexpr std::size_t kStepsInARound = 1 << 17;
constexpr Instant kNow{kDay, 20'000 * kDay};

// Nanoseconds a step. The steps' inputs lie in the order of their use, so that reading them costs little.
template <typename Input, typename Step>
Contender timed(const std::vector<Input>& inputs, Step step) {
  for (const Input& input : inputs) step(input);
  return [&inputs, step, next = std::size_t{0}]() mutable {
    const Nanos started = steady_now();
    for (std::size_t i = 0; i < kStepsInARound; ++i, next = next + 1 == inputs.size() ? 0 : next + 1)
      benchmark::DoNotOptimize(step(inputs[next]));
    return static_cast<double>(steady_now() - started) / kStepsInARound;
  };
}

// Twice each, in an order that differs from that of their first use.
std::vector<Address> visits_of(std::size_t keys) {
  std::vector<Address> visits;
  for (std::uint32_t i = 0; i < 2 * keys; ++i) visits.push_back(Address::from_v4((i / 2 + 1) * 2654435761U));
  std::ranges::shuffle(visits, std::mt19937(1));
  return visits;
}

void compare_with_map(std::size_t keys, double most) {
  const std::vector<Address> visits = visits_of(keys);
  std::vector<std::string> texts;
  texts.reserve(visits.size());
  for (const Address address : visits) texts.push_back(address.to_string());

  std::mutex mutex;
  std::unordered_map<std::string, std::pair<double, Nanos>> map;
  KeyTable table(1 << 20);
  KeyTable whole_table(1 << 20);
  const Ruleset ruleset(test::policy_from("limits: {a: {rate: 1/s, burst: 100000}}\nroutes: [{limits: [a]}]"),
                        whole_table, 0);
  const Meter& meter = ruleset.limits().front().meters.front();
  Decision decision(whole_table, nullptr);

  const auto update_map = [&](const std::string& key) {
    const std::lock_guard lock(mutex);
    auto& [tokens, updated_at] = map[key];
    updated_at = kNow.steady;
    return --tokens;
  };
  const auto charge = [&](const std::string& key) {
    return table.charge(KeyTable::fingerprint(1, table.hash(key), meter), meter, kNow);
  };
  const auto decide = [&](Address peer) {
    decision.begin(ruleset, {.method = "GET", .host = "example.com", .path = "/", .peer = peer}, kNow);
    return decision.advance(kNow);
  };
  const std::vector<double> ns =
      medians_of_rounds(kRounds, {timed(texts, charge), timed(texts, update_map), timed(visits, decide)});
  fmt::print("{:>9} keys{:>8.0f}{:>8.0f}{:>15.0f}  {}\n", keys, ns[0], ns[1], ns[2],
             against(ns[0] / ns[1], most));
  if (keys > 1000)
    fmt::print("{:.1f} bytes a key (at most 64), with {} evictions.\n",
               static_cast<double>(table.bytes()) / static_cast<double>(keys), table.evictions());
}

// Ten prefixes on each host. Requests are spread over all the routes.
struct Site {
  explicit Site(std::size_t count) : routes(count) {
    for (std::size_t i = 0; i < count; ++i) {
      routes[i].match = {.hosts = {fmt::format("shop-{}.example.com", i / 10)},
                         .path_kind = RouteMatch::PathKind::prefix,
                         .paths = {fmt::format("/api/v1/service{}/", i)}};
    }
    router.emplace(routes);
    std::mt19937 random(1);
    while (requests.size() < 20'000) {
      const RouteMatch& match = routes[random() % count].match;
      requests.emplace_back(match.hosts.front(), match.paths.front() + "items/42");
    }
  }

  Contender contender() const {
    return timed(requests, [this](const auto& request) {
      return router->find({.method = "GET", .host = request.first, .path = request.second});
    });
  }

  std::vector<Route> routes;
  std::optional<Router> router;
  std::vector<std::pair<std::string, std::string>> requests;
};

// The same requests under a policy that tests paths and methods.
void compare_readings() {
  const std::string policy = R"(
limits: {a: {rate: 1/s, burst: 100000}}
routes:
  - {match: {methods: [POST], path: /login}, limits: [a]}
  - {match: {path_prefix: /admin/}, limits: [a]}
  - {match: {path_prefix: /api/}, limits: [a]}
)";
  const std::vector<Address> visits = visits_of(1000);
  const std::vector<Header> headers{{"Host", "example.com"}, {"User-Agent", "curl/8"}, {"Accept", "*/*"}};
  KeyTable table(1 << 20);
  const Ruleset with_readings(test::policy_from(policy), table, 0);
  const Ruleset without(test::policy_from(policy + "path_readings: []"), table, 0);
  Decision decision(table, nullptr);
  const auto contender = [&](const Ruleset& ruleset, std::string_view path) {
    return timed(visits, [&, path](Address peer) {
      decision.begin(ruleset, {"GET", "example.com", path, "", headers, peer}, kNow);
      return decision.advance(kNow);
    });
  };
  const std::vector<double> ns = medians_of_rounds(
      kRounds, {contender(with_readings, "/api/v1/items/42"), contender(without, "/api/v1/items/42"),
                contender(with_readings, "/api/v1/Items/42.json")});
  fmt::print(
      "\nA whole request with one reading takes {:.0f} ns, and {:.0f} ns under 'path_readings: []': {}\n"
      "One with capitals and a suffix takes {:.0f} ns.\n",
      ns[0], ns[1], against(ns[0] / ns[1], 1.05), ns[2]);
}

}  // namespace
}  // namespace rlbpf::bench

int main() {
  using namespace rlbpf::bench;
  fmt::print(
      "ns a token-bucket decision on a key, against a lookup and update in a guarded unordered_map.\n"
      "A whole request also finds its client, route and key.\n{:>22}{:>8}{:>15}  rlbpf to map\n",
      "rlbpf", "map", "whole request");
  compare_with_map(1000, 1.5);
  compare_with_map(1'000'000, 1);
  compare_readings();
  const Site few(10);
  const Site many(10'000);
  const std::vector<double> ns = medians_of_rounds(kRounds, {few.contender(), many.contender()});
  fmt::print("\nMatching takes {:.0f} ns among 10 routes and {:.0f} ns among 10,000: {}\n", ns[0], ns[1],
             against(ns[1] / ns[0], 3));
}
