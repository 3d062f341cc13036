#include "fleet/simulation.hpp"
#include "support/skip.hpp"

namespace rlbpf::test {
namespace {

constexpr std::int64_t kHotRate = 5000;

struct Fleet {
  Algorithm algorithm;
  std::size_t gateways;
  double share_of_first;
};

std::vector<Fleet> fleets() {
  std::vector<Fleet> all;
  for (const Algorithm algorithm :
       {Algorithm::token_bucket, Algorithm::fixed_window, Algorithm::sliding_window}) {
    for (const std::size_t gateways : {3, 10})
      all.insert(all.end(), {{algorithm, gateways, 0}, {algorithm, gateways, 0.9}});
  }
  return all;
}

class Loans : public testing::TestWithParam<Fleet> {
 protected:
  void SetUp() override {
    RLBPF_SKIP_UNLESS(ClockedRedis::is_installed(), "redis-server is missing");
    redis_.emplace();
  }

  // `load` is the demand as a share of the rate.
  static Scenario scenario(std::int64_t count, Nanos period, double load) {
    return {.meter = meter_of(GetParam().algorithm, count, period),
            .gateways = GetParam().gateways,
            .requests_per_second = load * static_cast<double>(count) / to_seconds(period),
            .share_of_first = GetParam().share_of_first,
            .duration = 4 * period};
  }

  test::Run run(const Scenario& scenario) {
    test::Run run = simulate(scenario, *redis_);
    EXPECT_EQ(run.failed, 0);
    EXPECT_EQ(run.admitted.size() + run.refused, run.requests);
    const bool is_bucket = scenario.meter.algorithm == Algorithm::token_bucket;
    EXPECT_LE(run.peak(scenario.meter),
              scenario.sync == Sync::async || (is_bucket && scenario.sync == Sync::leased) ? 1.05 : 1);
    if (is_bucket && scenario.sync != Sync::async) {
      EXPECT_LE(run.peak_from_fresh(scenario.meter), 1);
    }
    return run;
  }

  std::optional<ClockedRedis> redis_;
};

TEST_P(Loans, ExactAdmitsExactlyTheLimit) {
  Scenario flood = scenario(200, kHour, 0);
  flood.sync = Sync::exact;
  flood.requests_per_second = 3000;
  flood.duration = kSecond;
  EXPECT_EQ(run(flood).admitted.size(), 200);
}

TEST_P(Loans, ASaturatingClientGetsNearlyAllAndNoMore) {
  for (const auto& [count, load] : {std::pair(kHotRate, 1.5), {kHotRate, 4}, {100, 10}}) {
    const Scenario flood = scenario(count, kSecond, load);
    EXPECT_GE(run(flood).admitted.size(), 0.95 * allowance(flood.meter, flood.duration))
        << count << "/s at " << load;
  }
}

TEST_P(Loans, ASaturatingClientKeepsItsPace) {
  for (const std::int64_t count : {400, 2000}) {
    Scenario flood = scenario(count, kSecond, 3);
    flood.duration = 8 * kSecond;
    EXPECT_GE(run(flood).pace(flood.meter), 0.95) << count << "/s";
  }
}

TEST_P(Loans, AClientAtFourFifthsIsNeverRefused) {
  for (const Nanos moves_every : {Nanos(0), 30 * kMillisecond, 200 * kMillisecond}) {
    Scenario polite = scenario(kHotRate, kSecond, 0.8);
    polite.first_moves_every = moves_every;
    EXPECT_EQ(run(polite).refused, 0) << moves_every;
  }
}

TEST_P(Loans, AHotKeyCostsOneCallForManyRequests) {
  for (const auto& [count, load] : {std::pair(2 * kHotRate, 0.5), {kHotRate, 2}}) {
    const test::Run hot = run(scenario(count, kSecond, load));

    EXPECT_GE(hot.admitted.size() / hot.calls, 25) << count << "/s at " << load;
  }
}

TEST_P(Loans, CallsDoNotGrowWithAFloodOfRefusals) {
  for (const bool leased : {false, true}) {
    for (const bool count_denied : {false, true}) {
      Scenario flood = scenario(20, kMinute, 0);
      flood.sync = leased ? Sync::leased : Sync::exact;
      flood.meter.count_denied = count_denied;
      flood.duration = 4 * kSecond;
      flood.requests_per_second = 5000;
      // Refusals are remembered for 250 ms, and the first 16 that count are told singly.
      EXPECT_LE(run(flood).calls, 20 + flood.gateways * (4 * 4 + 16 + 4)) << leased << count_denied;
    }
  }
}

TEST_P(Loans, AsyncKeepsItsBoundsAsGatewaysJoinAndLeave) {
  for (const Nanos change_every : {Nanos(0), 400 * kMillisecond}) {
    for (const double load : {0.8, 2.0}) {
      Scenario changing = scenario(kHotRate / 2, kSecond, load);
      changing.sync = Sync::async;
      changing.replace_every = 2 * change_every;
      changing.add_every = change_every;
      changing.duration = 3 * kSecond;
      const test::Run result = run(changing);
      if (load < 1) {
        EXPECT_EQ(result.refused, 0) << change_every;
      } else {
        EXPECT_GE(result.admitted.size(), 0.95 * allowance(changing.meter, changing.duration))
            << change_every;
      }
    }
  }
}

TEST_P(Loans, LatecomersAddLittleToAQuotaThatIsSpent) {
  Scenario flood = scenario(2000, kHour, 0);
  flood.sync = Sync::async;
  flood.requests_per_second = 6000;
  flood.duration = 3 * kSecond;
  flood.replace_every = 50 * kMillisecond;
  EXPECT_GE(run(flood).admitted.size(), 1900);
}

TEST_P(Loans, AKeyUnderItsShareCostsNoCall) {
  Scenario slow = scenario(4 * kHotRate, kSecond, 0.002);
  slow.sync = Sync::async;
  const test::Run result = run(slow);
  EXPECT_GT(result.requests, 100);
  EXPECT_EQ(result.calls + result.waited + result.refused, 0);
}

TEST_P(Loans, OverlappingRequestsEachGetOneRoundTripFromAFarStore) {
  for (const Sync sync : {Sync::exact, Sync::leased}) {
    Scenario far = scenario(600, kHour, 0);
    far.sync = sync;
    far.requests_per_second = 1000;
    far.duration = 2 * kSecond;
    far.longest_delay = 22 * kMillisecond;
    EXPECT_EQ(run(far).admitted.size(), 600);
  }
}

class FixedWindowLoans : public Loans {};

TEST_F(FixedWindowLoans, DoNotStarveAnotherGatewayEarlyInAWindow) {
  const Scenario flood{.meter = meter_of(Algorithm::fixed_window, 400, kSecond),
                       .gateways = 10,
                       .requests_per_second = 1200,
                       .duration = 2400 * kMillisecond};
  EXPECT_GE(run(flood).admitted.size(), 0.97 * allowance(flood.meter, flood.duration));
}

INSTANTIATE_TEST_SUITE_P(, Loans, testing::ValuesIn(fleets()), [](const testing::TestParamInfo<Fleet>& info) {
  return fmt::format("{}_{}_{}", name_of(info.param.algorithm, kAlgorithmNames), info.param.gateways,
                     info.param.share_of_first > 0 ? "skewed" : "even");
});

}  // namespace
}  // namespace rlbpf::test
