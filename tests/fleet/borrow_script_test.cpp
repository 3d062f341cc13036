#include <random>

#include "fleet/simulation.hpp"
#include "limiter/algorithms.hpp"
#include "support/skip.hpp"

namespace rlbpf::test {
namespace {

constexpr Nanos kStart = 20'000 * kDay;

class BorrowScript : public testing::TestWithParam<Algorithm> {
 protected:
  void SetUp() override {
    RLBPF_SKIP_UNLESS(ClockedRedis::is_installed(), "redis-server is missing");
    redis_.emplace();
  }

  Grant borrow(const Meter& meter, Nanos now, std::int64_t needed, std::vector<Repayment> repayments = {}) {
    return redis_
        ->borrow(
            {.key = {.meter = meter}, .name = "key", .needed = needed, .repayments = std::move(repayments)},
            {now, now}, now)
        .value();
  }

  std::optional<ClockedRedis> redis_;
};

TEST_P(BorrowScript, AgreesWithTheLocalAlgorithm) {
  for (const bool count_denied : {false, true}) {
    redis_->command({"FLUSHALL"});
    Meter meter = meter_of(GetParam(), 5, kSecond);
    meter.count_denied = count_denied;
    std::mt19937 random(7);
    Usage usage{};
    Nanos now = kStart;
    for (int step = 0; step < 1500; ++step) {
      now +=
          static_cast<Nanos>(random() % 4 == 0 ? 0 : random() % (step % 50 == 0 ? 3000 : 300)) * kMillisecond;
      const Outcome local = charge(usage, meter, {now, now});
      const Grant shared = borrow(meter, now, 1);
      ASSERT_EQ(shared.tokens == 1, local.allowed) << step;
      ASSERT_EQ(shared.used + 1, local.count) << step;
      ASSERT_NEAR(shared.retry_after, local.retry_after, kMicrosecond) << step;
      ASSERT_NEAR(shared.reset_after, local.reset_after, kMicrosecond) << step;
      if (local.allowed && !count_denied && random() % 5 == 0) {
        refund(usage, meter, local.receipt);
        borrow(meter, now, 0, {{shared.receipt, 1}});
      }
    }
    forget(usage);
  }
}

TEST_P(BorrowScript, ADebitOverdrawsAsTheLocalAlgorithmDoes) {
  const Meter meter = meter_of(GetParam(), 10, kSecond);
  Usage usage{};
  debit(usage, meter, {kStart, kStart}, 25);
  redis_->borrow(
      {.key = {.meter = meter}, .name = "key", .sent = kStart, .debits = {{25, kStart, kStart / kSecond}}},
      {kStart, kStart}, kStart);
  for (Nanos now = kStart; now < kStart + 3 * kSecond; now += 250 * kMillisecond) {
    const bool is_paid_off =
        now - kStart >= (GetParam() == Algorithm::token_bucket ? 1600 : 1000) * kMillisecond;
    EXPECT_EQ(charge(usage, meter, {now, now}).allowed, is_paid_off) << now - kStart;
    EXPECT_EQ(borrow(meter, now, 1).tokens, is_paid_off ? 1 : 0) << now - kStart;
  }
  forget(usage);
}

TEST_P(BorrowScript, AKeyThatIsRefundedIsNotLeftBehind) {
  const Meter meter = meter_of(GetParam(), 5, kMinute);
  borrow(meter, kStart, 0, {{borrow(meter, kStart, 2).receipt, 2}});
  EXPECT_EQ(redis_->command({"DBSIZE"})->integer, 0);
}

TEST_P(BorrowScript, AFullDatabaseDeclinesOnlyNewKeys) {
  const auto is_granted = [&](const char* name) {
    return redis_
        ->borrow({.key = {.meter = meter_of(GetParam(), 5, kMinute)}, .name = name, .needed = 1},
                 {kStart, kStart}, kStart, 1)
        .has_value();
  };
  EXPECT_TRUE(is_granted("known"));
  EXPECT_FALSE(is_granted("new"));
  EXPECT_TRUE(is_granted("known"));
}

TEST_P(BorrowScript, ALateCallChargesNothing) {
  const Meter meter = meter_of(GetParam(), 5, kMinute);
  EXPECT_FALSE(redis_->borrow({.key = {.meter = meter}, .name = "key", .needed = 5}, {kStart, kStart},
                              kStart + kMillisecond));
  EXPECT_EQ(redis_->command({"DBSIZE"})->integer, 0);
}

TEST_P(BorrowScript, GatewaysOnDifferentRevisionsKeepToTheLargerLimit) {
  std::int64_t admitted = 0;
  for (int turn = 0; turn < 40; ++turn)
    admitted += borrow(meter_of(GetParam(), turn % 2 == 0 ? 20 : 3, kHour), kStart, 2).tokens;
  EXPECT_EQ(admitted, 20);
}

TEST_P(BorrowScript, AClockSetBackLocksForOneWindowAtMost) {
  const Meter meter = meter_of(GetParam(), 5, kMinute);
  ASSERT_EQ(borrow(meter, kStart, 5).tokens, 5);
  borrow(meter, kStart - kDay, 1);
  EXPECT_EQ(borrow(meter, kStart - kDay + kMinute, 5).tokens, 5);
}

TEST_P(BorrowScript, ALoweredLimitTellsATrueWait) {
  for (int i = 0; i < 600; ++i) borrow(meter_of(GetParam(), 1000, kMinute), kStart + i * kMillisecond, 1);
  const Meter lowered = meter_of(GetParam(), 5, kMinute);
  const Grant refusal = borrow(lowered, kStart + 600 * kMillisecond, 1);
  ASSERT_EQ(refusal.tokens, 0);
  EXPECT_EQ(borrow(lowered, kStart + 599 * kMillisecond + refusal.retry_after, 1).tokens, 0);
  EXPECT_EQ(borrow(lowered, kStart + 600 * kMillisecond + refusal.retry_after, 1).tokens, 1);
}

INSTANTIATE_TEST_SUITE_P(, BorrowScript,
                         testing::Values(Algorithm::token_bucket, Algorithm::fixed_window,
                                         Algorithm::sliding_window),
                         [](const testing::TestParamInfo<Algorithm>& info) {
                           return std::string(name_of(info.param, kAlgorithmNames));
                         });

class SlidingScript : public BorrowScript {};

TEST_F(SlidingScript, TokensThatWereSpentEarlyComeFreeEarly) {
  const Meter meter = meter_of(Algorithm::sliding_window, 10, kSecond);
  const Borrowing all{.key = {.meter = meter},
                      .name = "key",
                      .needed = 1,
                      .extra = 9,
                      .greedy = true,
                      .life = 80 * kMillisecond};
  const Grant loan = redis_->borrow(all, {kStart, kStart}, kStart).value();
  ASSERT_EQ(loan.tokens, 10);

  const Nanos told = kStart + 100 * kMillisecond;
  redis_->borrow({.key = all.key, .name = "key", .early_spendings = {{loan.receipt, 4, 60 * kMillisecond}}},
                 {told, told}, told);

  EXPECT_EQ(borrow(meter, kStart + 1019 * kMillisecond, 10).tokens, 0);
  EXPECT_EQ(borrow(meter, kStart + 1020 * kMillisecond, 10).tokens, 4);
  EXPECT_EQ(borrow(meter, kStart + 1080 * kMillisecond, 10).tokens, 6);
}

TEST(CounterKey, NamesTheWindow) {
  EXPECT_EQ(
      counter_key(meter_of(Algorithm::fixed_window, 500, kMinute), "ip:192.168.1.100", 1709136060 * kSecond),
      "ip:192.168.1.100:m:28485601");
  EXPECT_EQ(counter_key(meter_of(Algorithm::fixed_window, 5, 30 * kSecond), "a:b", 90 * kSecond), "a:b:30:3");
  EXPECT_EQ(counter_key(meter_of(Algorithm::token_bucket, 5, kSecond), "a:b", 0), "a:b:tb1");
  EXPECT_EQ(
      counter_key({.algorithm = Algorithm::sliding_window, .period = kHour, .identity = kHour}, "a:b", 0),
      "a:b:sw1:h");
}

}  // namespace
}  // namespace rlbpf::test
