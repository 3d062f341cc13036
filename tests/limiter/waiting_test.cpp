#include <gmock/gmock.h>

#include <random>

#include "limiter/traffic.hpp"

namespace rlbpf::test {
namespace {

using testing::ElementsAre;

TEST(Waiting, ABucketLetsRequestsLeaveAtItsRate) {
  Traffic traffic(one_limit("rate: 10/s, burst: 1, wait: 500ms"));
  traffic.send_many(8);
  EXPECT_EQ(traffic.count_of(429), 2);
  traffic.wait(kSecond);
  EXPECT_THAT(traffic.pass_times(), ElementsAre(0, 100, 200, 300, 400, 500, -1, -1));
  EXPECT_EQ(traffic.gateway.counters(0).delayed, 5);
  EXPECT_EQ(traffic.room.size(), 0);
}

// nginx keeps an excess, refuses beyond `burst`, and delays by what is beyond `delay`.
TEST(Waiting, ABucketAgreesWithANaiveModelOfNginx) {
  for (unsigned seed = 0; seed < 40; ++seed) {
    std::mt19937 random(seed);
    const Nanos burst = 1 + random() % 6;
    const Nanos delay = random() % burst;
    Traffic traffic(
        one_limit(fmt::format("rate: 10/s, burst: {}, wait: {}ms", delay + 1, (burst - delay) * 100)));
    std::vector<Nanos> expected;
    Nanos now = 0;
    Nanos last = -1000;
    Nanos excess = 0;  // in milliseconds, of which a request is 100
    for (int i = 0; i < 60; ++i) {
      const Nanos gap = random() % 3 == 0 ? random() % 300 : 0;
      traffic.wait(gap * kMillisecond);
      traffic.send();
      now += gap;
      const Nanos next = std::max<Nanos>(0, excess - (now - last) + 100);
      expected.push_back(next > burst * 100 ? -1 : now + std::max<Nanos>(0, next - delay * 100));
      if (next <= burst * 100) std::tie(excess, last) = std::pair(next, now);
    }
    traffic.wait(kSecond);
    ASSERT_EQ(traffic.pass_times(), expected) << "seed " << seed;
  }
}

TEST(Waiting, WindowsAdmitTheirLineInOrder) {
  for (const std::string_view algorithm : {"fixed_window", "sliding_window"}) {
    Traffic traffic(one_limit(fmt::format("algorithm: {}, rate: 2/s, wait: 2s", algorithm)));
    traffic.send_many(8);
    EXPECT_EQ(traffic.count_of(429), 2) << algorithm;
    traffic.wait(3 * kSecond);
    EXPECT_THAT(traffic.pass_times(), ElementsAre(0, 0, 1000, 1000, 2000, 2000, -1, -1)) << algorithm;
  }
}

// The naive model gives each request the first moment at which the window has room after all before it.
TEST(Waiting, ASlidingWindowsLineAgreesWithANaiveModel) {
  for (unsigned seed = 0; seed < 40; ++seed) {
    std::mt19937 random(seed);
    const std::size_t count = 1 + random() % 4;
    Traffic traffic(one_limit(fmt::format("algorithm: sliding_window, rate: {}/s, wait: 1m", count)));
    std::vector<Nanos> expected;
    Nanos now = 0;
    for (std::size_t i = 0; i < 40; ++i) {
      const Nanos gap = random() % 3 == 0 ? 10 * (random() % 150) : 0;
      traffic.wait(gap * kMillisecond);
      traffic.send();
      now += gap;
      expected.push_back(i < count ? now : std::max(now, expected[i - count] + 1000));
    }
    traffic.wait(kMinute);
    ASSERT_EQ(traffic.pass_times(), expected) << "seed " << seed;
  }
}

TEST(Waiting, ATurnBeyondTheWaitIsRefusedAtOnce) {
  for (const std::string_view algorithm : {"token_bucket", "fixed_window", "sliding_window"}) {
    Traffic traffic(one_limit(fmt::format("algorithm: {}, rate: 1/m, wait: 2s", algorithm)));
    traffic.send();
    EXPECT_EQ(traffic.send().status, 429) << algorithm;
    traffic.wait(59 * kSecond);
    traffic.send();
    traffic.wait(5 * kSecond);
    EXPECT_THAT(traffic.pass_times(), ElementsAre(0, -1, 60'000)) << algorithm;
  }
}

TEST(Waiting, APlaceInFlightGoesToTheFirstInLine) {
  Traffic traffic(one_limit("algorithm: concurrency, max: 1, wait: 1s"));
  traffic.send_many(4);
  traffic.wait(250 * kMillisecond);
  traffic.end(traffic.visits[1]);
  traffic.answer(traffic.visits[0], 200);
  traffic.wait(kSecond);
  EXPECT_THAT(traffic.pass_times(), ElementsAre(0, -1, 250, -1));
  EXPECT_EQ(traffic.visits[3].decided_at, kSecond);
}

TEST(Waiting, AHeldRequestHoldsNoPlaceInFlight) {
  const std::string_view bucket = "rate: 1/s, burst: 1, wait: 5s";
  const std::string_view places = "algorithm: concurrency, max: 1, key: global";
  for (const std::string& policy : {two_limits(bucket, places), two_limits(places, bucket)}) {
    Traffic traffic(policy);
    traffic.answer(traffic.send(), 200);
    Traffic::Visit& held = traffic.send();
    traffic.answer(traffic.send({.from = "192.0.2.2"}), 200);
    traffic.wait(kSecond);
    EXPECT_THAT(traffic.pass_times(), ElementsAre(0, 1000, 0));
    EXPECT_TRUE(held.decision.transaction().holds_places());
  }
}

TEST(Waiting, ARequestInALineHoldsNothingOfOtherLimits) {
  Traffic traffic(two_limits("rate: 2/h, key: global", "algorithm: sliding_window, rate: 1/s, wait: 5s"));
  traffic.send_many(3);
  EXPECT_EQ(traffic.send({.from = "192.0.2.2"}).status, 200);
}

TEST(Waiting, TwoLimitsWithLinesServeAllTheirWaiters) {
  Traffic traffic(two_limits("algorithm: sliding_window, rate: 1/s, wait: 1m",
                             "algorithm: sliding_window, rate: 1/300ms, key: global, wait: 1m"));
  for (const std::string_view from : {"192.0.2.1", "192.0.2.2", "192.0.2.3"})
    traffic.send_many(5, {.from = from});
  traffic.wait(10 * kSecond);
  EXPECT_EQ(traffic.count_of(200), 15);
}

TEST(Waiting, AClientThatFillsItsSeatsIsRefusedAndNotCharged) {
  Traffic traffic(one_limit("rate: 1/s, burst: 1, wait: 1m"), 100, 2);
  traffic.send_many(10);
  EXPECT_EQ(traffic.count_of(429), 7);
  EXPECT_EQ(traffic.room.turned_away(), 7);
  traffic.wait(3 * kSecond);
  EXPECT_EQ(traffic.send().status, 200);
}

TEST(Waiting, HeavyClientsLeaveSeatsForLightOnes) {
  Traffic traffic(one_limit("rate: 1/s, burst: 1, wait: 1h"), 100, 100);
  traffic.send_many(200);
  traffic.send({.from = "192.0.2.2"});
  EXPECT_EQ(traffic.send({.from = "192.0.2.2"}).status, 0);
}

TEST(Waiting, ALimitThatOnlyWatchesHoldsNobody) {
  Traffic traffic(one_limit("rate: 1/s, burst: 1, wait: 2s, mode: detect"));
  traffic.send_many(4);
  EXPECT_THAT(traffic.pass_times(), ElementsAre(0, 0, 0, 0));
  EXPECT_EQ(traffic.gateway.counters(0).detected, 1);
}

}  // namespace
}  // namespace rlbpf::test
