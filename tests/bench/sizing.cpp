#include <fmt/format.h>

#include "fleet/simulation.hpp"

namespace {

using namespace rlbpf;

// Redis's own account of the time that its scripts took.
double microseconds_per_call(test::ClockedRedis& redis) {
  const std::string stats(text_of(*redis.command({"INFO", "commandstats"})));
  constexpr std::string_view kField = "usec_per_call=";
  return std::stod(stats.substr(stats.find(kField, stats.find("cmdstat_evalsha")) + kField.size()));
}

}  // namespace

int main(int count, char** words) try {
  const Sync sync = count > 1 && words[1] == std::string_view("async") ? Sync::async : Sync::leased;
  test::ClockedRedis redis;
  fmt::print(
      "One {} key, simulated for 4 s, with up to 2 ms each way to Redis and clocks up to an hour apart{}\n",
      name_of(sync, kSyncNames),
      sync == Sync::async ? ". Each second five gateways join and two are replaced" : "");
  fmt::print("{:<16}{:>9}{:>10}{:>6}{:>9}{:>15}{:>8}{:>8}{:>9}{:>9}\n", "algorithm", "gateways", "limit/s",
             "load", "calls/s", "admitted/call", "of due", "peak", "refused", "us/call");
  for (const Algorithm algorithm :
       {Algorithm::token_bucket, Algorithm::fixed_window, Algorithm::sliding_window}) {
    for (const auto& [gateways, rate] : {std::pair(10, 5000), {100, 50'000}, {1000, 5000}, {1000, 500'000}}) {
      for (const double load : {0.8, 2.0}) {
        const test::Scenario scenario{.meter = test::meter_of(algorithm, rate, kSecond),
                                      .sync = sync,
                                      .gateways = static_cast<std::size_t>(gateways),
                                      .requests_per_second = load * rate,
                                      .duration = 4 * kSecond,
                                      .longest_delay = 2 * kMillisecond,
                                      .replace_every = sync == Sync::async ? kSecond / 2 : 0,
                                      .add_every = sync == Sync::async ? kSecond / 5 : 0};
        redis.command({"CONFIG", "RESETSTAT"});
        const test::Run run = test::simulate(scenario, redis);
        const auto admitted = static_cast<double>(run.admitted.size());
        const double due =
            std::min(test::allowance(scenario.meter, scenario.duration), static_cast<double>(run.requests));
        fmt::print("{:<16}{:>9}{:>10}{:>6}{:>9}{:>15.1f}{:>7.1f}%{:>7.1f}%{:>9}{:>9.0f}\n",
                   name_of(algorithm, kAlgorithmNames), gateways, rate, load, run.calls / 4,
                   admitted / static_cast<double>(run.calls), 100 * admitted / due,
                   100 * run.peak(scenario.meter), run.refused, microseconds_per_call(redis));
      }
    }
  }
} catch (const std::exception& error) {
  fmt::print(stderr, "bench: {}\n", error.what());
  return 1;
}
