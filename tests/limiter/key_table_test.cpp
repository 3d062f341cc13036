#include "limiter/key_table.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <random>
#include <thread>

#include "limiter/gateway.hpp"

namespace rlbpf::test {
namespace {

Meter meter_of(Algorithm algorithm, std::int64_t capacity, Nanos period) {
  return {.algorithm = algorithm, .capacity = capacity, .period = period, .interval = period / capacity};
}

Fingerprint key(std::uint64_t number) { return KeyTable::fingerprint(1, number, {}); }

// The algorithms as a textbook has them, with no regard for cost.
class Model {
 public:
  explicit Model(const Meter& meter) : meter_(meter), credit_(meter.capacity * meter.interval) {}

  std::int64_t room(Nanos now) const {
    if (meter_.algorithm == Algorithm::token_bucket) return credit_at(now) / meter_.interval;
    const auto in_window = [&](Nanos time) {
      return meter_.algorithm == Algorithm::fixed_window ? time / meter_.period == now / meter_.period
                                                         : now - time < meter_.period;
    };
    return std::max<std::int64_t>(0, meter_.capacity - std::ranges::count_if(charges_, in_window));
  }

  void charge(Nanos now) {
    credit_ = std::max<Nanos>(0, credit_at(now) - meter_.interval);
    charges_.push_back(now);
  }

 private:
  Nanos credit_at(Nanos now) const {
    return std::min(meter_.capacity * meter_.interval,
                    credit_ + (charges_.empty() ? 0 : now - charges_.back()));
  }

  Meter meter_;
  Nanos credit_;
  std::vector<Nanos> charges_;
};

class AlgorithmProperty : public ::testing::TestWithParam<Algorithm> {};

TEST_P(AlgorithmProperty, AgreesWithANaiveModel) {
  std::mt19937 random(1);
  for (int round = 0; round < 100; ++round) {
    Meter meter = meter_of(GetParam(), 1 + round % 7, (1 + round % 3) * kSecond);
    meter.count_denied = round % 2 == 1;
    Model model(meter);
    KeyTable table(100);
    Instant now = kStart;
    for (int step = 0; step < 200; ++step) {
      SCOPED_TRACE(fmt::format("round {}, step {}", round, step));
      // Coarse steps, so that requests often land exactly on a boundary.
      now = now + std::array<Nanos, 8>{0, 0, 0, 1, 1, 2, 5, 20}[random() % 8] * 100 * kMillisecond;
      table.sweep(now.steady);
      const std::int64_t room = model.room(now.wall);
      ASSERT_EQ(table.peek(key(1), meter, now).remaining(meter), room);
      const Outcome outcome = table.charge(key(1), meter, now);
      ASSERT_EQ(outcome.allowed, room > 0);
      ASSERT_EQ(outcome.remaining(meter), std::max<std::int64_t>(0, room - 1));
      if (outcome.allowed && random() % 5 == 0) {
        table.refund(key(1), meter, outcome.receipt);
        continue;
      }
      if (outcome.allowed || meter.count_denied) model.charge(now.wall);
      ASSERT_GT(model.room(now.wall + outcome.retry_after), 0);
      ASSERT_TRUE(outcome.retry_after == 0 || model.room(now.wall + outcome.retry_after - 1) == 0);
    }
  }
}

TEST_P(AlgorithmProperty, ThreadsShareOneBudget) {
  const Meter meter = meter_of(GetParam(), 5000, kHour);
  KeyTable table(100);
  std::atomic<int> allowed = 0;
  const auto flood = [&] {
    for (int i = 0; i < 5000; ++i) allowed += table.charge(key(1), meter, kStart).allowed ? 1 : 0;
  };
  std::array threads{std::thread(flood), std::thread(flood), std::thread(flood)};
  for (std::thread& thread : threads) thread.join();
  EXPECT_EQ(allowed, 5000);
}

TEST_P(AlgorithmProperty, AWallClockStepLocksNobodyBeyondOneWindow) {
  const Meter meter = meter_of(GetParam(), 1, kMinute);
  for (const Nanos step : {-kDay, kDay}) {
    KeyTable table(100);
    table.charge(key(1), meter, kStart);
    const Instant stepped{kStart.steady, kStart.wall + step};
    table.charge(key(1), meter, stepped);
    EXPECT_FALSE(table.charge(key(1), meter, stepped).allowed);
    EXPECT_TRUE(table.charge(key(1), meter, stepped + kMinute).allowed);
  }
}

INSTANTIATE_TEST_SUITE_P(Each, AlgorithmProperty,
                         ::testing::Values(Algorithm::token_bucket, Algorithm::fixed_window,
                                           Algorithm::sliding_window),
                         [](const auto& test) { return std::string(name_of(test.param, kAlgorithmNames)); });

TEST(KeyTable, HoldsItsCapacityInAtMost64BytesAKey) {
  constexpr std::size_t kKeys = 100'000;
  const Meter meter = meter_of(Algorithm::token_bucket, 1, kHour);
  KeyTable table(kKeys);
  EXPECT_LT(table.bytes(), kKeys);
  for (std::size_t i = 0; i < kKeys; ++i) ASSERT_TRUE(table.charge(key(i), meter, kStart).allowed);
  std::uint64_t forgotten = 0;
  for (std::size_t i = 0; i < kKeys; ++i) forgotten += table.peek(key(i), meter, kStart).allowed ? 1 : 0;
  EXPECT_EQ(forgotten, table.evictions());
  EXPECT_LE(forgotten, kKeys / 10'000);
  EXPECT_LE(table.bytes(), 64 * kKeys);
}

TEST(KeyTable, MadeUpKeysPushOutOnlyOneAnother) {
  const Meter meter = meter_of(Algorithm::sliding_window, 3, kHour);
  KeyTable table(2000);
  for (int i = 0; i < 300; ++i) table.charge(key(i % 100), meter, kStart);
  for (int i = 100; i < 100'000; ++i) ASSERT_TRUE(table.charge(key(i), meter, kStart + i).allowed);
  for (int i = 0; i < 100; ++i) EXPECT_FALSE(table.charge(key(i), meter, kStart + kSecond).allowed) << i;
  EXPECT_GT(table.evictions(), 90'000U);
  EXPECT_LE(table.bytes(), 64U * 2000);
}

TEST(KeyTable, ExpiredKeysMakeRoomWithoutEvictions) {
  const Meter meter = meter_of(Algorithm::token_bucket, 1, kSecond);
  KeyTable table(2000);
  for (int i = 0; i < 20'000; ++i) table.charge(key(i), meter, kStart + i * 10 * kMillisecond);
  EXPECT_EQ(table.evictions(), 0U);
}

TEST(KeyTable, ErasingAKeyRestoresItsBudget) {
  const Meter meter = meter_of(Algorithm::sliding_window, 1, kHour);
  KeyTable table(100);
  table.charge(key(1), meter, kStart);
  table.erase(key(1));
  EXPECT_TRUE(table.charge(key(1), meter, kStart).allowed);
}

TEST(KeyTable, ALateThreadDoesNotWipeTheNextFixedWindow) {
  const Meter meter = meter_of(Algorithm::fixed_window, 1, kMinute);
  KeyTable table(100);
  EXPECT_TRUE(table.charge(key(1), meter, kStart).allowed);
  table.charge(key(1), meter, kStart + -kMillisecond);
  EXPECT_FALSE(table.charge(key(1), meter, kStart).allowed);
}

TEST(KeyTable, ALateThreadDoesNotRefillABucket) {
  const Meter meter = meter_of(Algorithm::token_bucket, 1, kSecond);
  KeyTable table(100);
  EXPECT_TRUE(table.charge(key(1), meter, kStart).allowed);
  table.charge(key(1), meter, kStart + -kSecond);
  EXPECT_FALSE(table.charge(key(1), meter, kStart).allowed);
}

TEST(KeyTable, MadeUpKeysThatSpendEverythingFreeNoEarlierKey) {
  for (const auto& [capacity, requests] : {std::pair(1, 1), {1, 2}, {3, 3}, {3, 4}}) {
    const Meter meter = meter_of(Algorithm::token_bucket, capacity, kHour);
    KeyTable table(2000);
    for (int i = 0; i < 30'000; ++i) {
      for (int sent = 0; sent < requests; ++sent) table.charge(key(i), meter, kStart + i);
    }
    for (int i = 0; i < 100; ++i)
      EXPECT_FALSE(table.peek(key(i), meter, kStart + kSecond).allowed) << capacity << requests;
  }
}

TEST(KeyTable, RequestsOfTwoPoliciesDoNotRefillABucket) {
  const Meter meters[]{meter_of(Algorithm::token_bucket, 5, kMinute),
                       meter_of(Algorithm::token_bucket, 5, kHour)};
  KeyTable table(100);
  int passed = 0;
  for (int i = 0; i < 100; ++i) passed += table.charge(key(1), meters[i % 2], kStart).allowed ? 1 : 0;
  EXPECT_EQ(passed, 5);
}

TEST(KeyTable, ALengthenedWindowKeepsARefusedKey) {
  KeyTable table(100);
  table.charge(key(1), meter_of(Algorithm::sliding_window, 1, kSecond), kStart);
  const Meter longer = meter_of(Algorithm::sliding_window, 1, kHour);
  EXPECT_FALSE(table.charge(key(1), longer, kStart).allowed);
  for (int i = 0; i < 100; ++i) table.sweep(kStart.steady + kMinute);
  EXPECT_FALSE(table.charge(key(1), longer, kStart + kMinute).allowed);
}

}  // namespace
}  // namespace rlbpf::test
