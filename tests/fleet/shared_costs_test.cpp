#include <deque>

#include "fleet/loan_book.hpp"
#include "fleet/simulation.hpp"
#include "limiter/cost_model.hpp"
#include "support/skip.hpp"

namespace rlbpf::test {
namespace {

constexpr Nanos kSharingBegins = 20'000 * kDay;

struct OwnTable {
  KeyTable table{16};
};

// A loan book for one key, whose calls reach the real script when the test says so.
class SteppedGateway final : OwnTable, public LoanBook {
 public:
  SteppedGateway(ClockedRedis& redis, Sync sync) : LoanBook(table, kHour, 0), redis_(redis), sync_(sync) {
    Membership membership;
    membership.gateways.fill(2);
    shares().follow(membership);
  }
  bool available() const override { return true; }

  void start(const Meter& meter, Nanos now, std::int64_t amount, const Callback& callback) {
    const auto in_hand = charge_in_hand({1, meter, sync_}, amount, [] { return std::string("key"); }, now);
    in_hand ? callback(in_hand) : ask(question(meter, amount), now, callback);
  }
  void deliver(Nanos now) {
    for (tick(now); !calls_.empty(); calls_.pop_front(), ++delivered)
      settle(calls_.front(), redis_.borrow(calls_.front(), {now, now}, now).value(), now);
  }
  SharedQuestion question(const Meter& meter, std::int64_t amount) const {
    return {{1, meter, sync_}, "key", true, amount};
  }

  Outcome charge(const Meter& meter, Nanos now, std::int64_t amount) {
    std::optional<Outcome> answer;
    start(meter, now, amount, [&](std::optional<Outcome> outcome) { answer = outcome; });
    deliver(now);
    return answer.value();
  }
  void debit(const Meter& meter, Nanos now, std::int64_t amount) {
    LoanBook::debit(question(meter, amount), now);
    deliver(now);
  }
  void refund(const Meter& meter, Nanos now, const Outcome& charged, std::int64_t amount) {
    LoanBook::refund(question(meter, amount), charged, now);
    deliver(now);
  }

  int delivered = 0;

 private:
  using LoanBook::debit;
  using LoanBook::refund;

  void send(Borrowing call) override { calls_.push_back(std::move(call)); }

  ClockedRedis& redis_;
  Sync sync_;
  std::deque<Borrowing> calls_;
};

class SharedCosts : public testing::TestWithParam<Algorithm> {
 protected:
  void SetUp() override {
    RLBPF_SKIP_UNLESS(ClockedRedis::is_installed(), "redis-server is missing");
    redis_.emplace();
  }
  // It gains nothing within a test.
  static Meter budget_of(std::int64_t capacity) {
    Meter meter = meter_of(GetParam(), capacity, 1000 * kDay);
    meter.settles_later = true;
    return meter;
  }

  std::optional<ClockedRedis> redis_;
};

TEST_P(SharedCosts, AgreeWithANaiveModel) {
  for (unsigned seed = 0; seed < 12 && !HasFailure(); ++seed) {
    redis_->command({"FLUSHALL"});
    SteppedGateway gateway(*redis_, Sync::exact);
    hold_to_cost_model(gateway, GetParam(), seed, kSharingBegins);
  }
}

TEST_P(SharedCosts, GatewaysWithLoansNeitherOverspendNorLoseAToken) {
  struct Reserve {
    SteppedGateway* gateway;
    Outcome outcome;
    std::int64_t amount;
  };
  const Meter meter = budget_of(20'000);
  for (unsigned seed = 0; seed < 4; ++seed) {
    redis_->command({"FLUSHALL"});
    const Sync sync = seed % 2 == 0 ? Sync::leased : Sync::async;
    std::array<SteppedGateway, 2> gateways{{{*redis_, sync}, {*redis_, sync}}};
    std::mt19937 random(seed);
    std::vector<Reserve> reserves;
    std::int64_t spent = 0, fell_short = 0, from_loans = 0;
    Nanos now = kSharingBegins;
    for (int step = 0; step < (seed < 2 ? 600 : 3000); ++step, now += kMillisecond) {
      SteppedGateway& gateway = gateways[random() % 2];
      if (random() % 4 == 0) gateway.deliver(now);
      const auto amount = static_cast<std::int64_t>(random() % 40);
      gateway.start(meter, now, amount, [&, amount, by = &gateway](std::optional<Outcome> outcome) {
        if (!outcome.value().allowed) return;
        reserves.push_back({by, *outcome, amount});
        from_loans += outcome->source == Outcome::Source::in_hand ? 1 : 0;
        spent += amount;
      });
      ASSERT_LE(spent, meter.capacity + fell_short);
      if (reserves.size() < 100) continue;
      std::swap(reserves[random() % reserves.size()], reserves.back());
      const Reserve reserve = reserves.back();
      reserves.pop_back();
      const std::int64_t difference = static_cast<std::int64_t>(random() % 30) - reserve.amount;
      LoanBook& book = *reserve.gateway;
      const SharedQuestion question = gateway.question(meter, std::abs(difference));
      if (difference > 0) book.debit(question, now);
      if (difference < 0) book.refund(question, reserve.outcome, now);
      spent += difference;
      fell_short += std::max<std::int64_t>(0, difference);
    }
    for (const Nanos later : {Nanos{0}, kSecond, 2 * kSecond}) {
      for (SteppedGateway& gateway : gateways) gateway.deliver(now + later);
    }
    EXPECT_GT(from_loans, 100) << seed;
    EXPECT_EQ(SteppedGateway(*redis_, Sync::exact).charge(meter, now + 2 * kSecond, 0).count, spent) << seed;
  }
}

TEST_P(SharedCosts, ADebtStopsTheTokensInHand) {
  const Meter meter = budget_of(10'000);
  SteppedGateway gateway(*redis_, Sync::leased);
  Outcome outcome;
  for (int i = 0; i < 20; ++i) outcome = gateway.charge(meter, kSharingBegins, 1);
  ASSERT_EQ(outcome.source, Outcome::Source::in_hand);

  static_cast<LoanBook&>(gateway).debit(gateway.question(meter, 1'000'000'000'000), kSharingBegins);

  EXPECT_FALSE(gateway.charge(meter, kSharingBegins, 1).allowed);
  EXPECT_FALSE(gateway.charge(meter, kSharingBegins, 0).allowed);
}

TEST_P(SharedCosts, TokensInHandGoTowardALargerAmount) {
  const Meter meter = budget_of(1000);
  SteppedGateway gateway(*redis_, Sync::leased);
  for (int i = 0; i < 20; ++i) gateway.charge(meter, kSharingBegins, 1);
  EXPECT_FALSE(gateway.charge(meter, kSharingBegins, 981).allowed);
  EXPECT_TRUE(gateway.charge(meter, kSharingBegins, 980).allowed);
}

TEST_P(SharedCosts, AFloodOfOneLargeAmountMakesNoCallsAndSparesASmallOne) {
  const Meter meter = budget_of(100);
  SteppedGateway gateway(*redis_, Sync::exact);
  ASSERT_TRUE(gateway.charge(meter, kSharingBegins, 60).allowed);
  for (int i = 0; i < 100; ++i) ASSERT_FALSE(gateway.charge(meter, kSharingBegins, 60).allowed);
  EXPECT_EQ(gateway.delivered, 2);
  EXPECT_TRUE(gateway.charge(meter, kSharingBegins, 40).allowed);
}

TEST_P(SharedCosts, RequestsThatShareACallKeepTheirOwnCapacities) {
  Meter small = budget_of(20);
  small.varies_by_route = true;
  const Meter large = small;
  small.capacity = small.headroom = 10;
  SteppedGateway gateway(*redis_, Sync::leased);
  std::vector<bool> allowed;
  for (const auto& [meter, amount] :
       {std::pair(small, 1), {large, 8}, {small, 2}, {small, 1}, {large, 11}, {large, 10}})
    gateway.start(meter, kSharingBegins, amount, [&](auto outcome) { allowed.push_back(outcome->allowed); });
  gateway.deliver(kSharingBegins);
  EXPECT_EQ(allowed, (std::vector{true, true, false, true, false, true}));
  EXPECT_EQ(gateway.delivered, 2);
}

INSTANTIATE_TEST_SUITE_P(, SharedCosts,
                         testing::Values(Algorithm::token_bucket, Algorithm::fixed_window,
                                         Algorithm::sliding_window),
                         [](const auto& test) { return std::string(name_of(test.param, kAlgorithmNames)); });

class SharedTerms : public SharedCosts {};

TEST_F(SharedTerms, EachRequestInAQueueLearnsItsOwnTurn) {
  const Meter meter{.capacity = 1000, .interval = kSecond, .queue = 999};
  SteppedGateway gateway(*redis_, Sync::async);
  std::vector<Nanos> turns;
  for (int i = 0; i < 30; ++i) {
    gateway.start(meter, kSharingBegins, 2, [&](auto outcome) { turns.push_back(outcome->reset_after); });
    if (i % 10 == 9) gateway.deliver(kSharingBegins);
  }
  ASSERT_EQ(turns.size(), 30U);
  for (int i = 0; i < 30; ++i) EXPECT_EQ(turns[i], 2 * (i + 1) * kSecond);
}

TEST_F(SharedTerms, ACalendarDayLasts25HoursWhenTheClocksGoBack) {
  constexpr Nanos kMidnight = 1'729'980'000 * kSecond;  // 27 October 2024 in Berlin
  Meter meter = meter_of(Algorithm::fixed_window, 10, kDay);
  meter.calendar = Calendar::find("Europe/Berlin", kDay).value();
  SteppedGateway gateway(*redis_, Sync::leased);
  ASSERT_TRUE(gateway.charge(meter, kMidnight - kSecond, 10).allowed);
  EXPECT_EQ(gateway.charge(meter, kMidnight, 4).reset_after, 25 * kHour);
  gateway.debit(meter, kMidnight + kHour, 6);

  EXPECT_EQ(gateway.charge(meter, kMidnight + 24 * kHour, 1).retry_after, kHour);
  EXPECT_TRUE(gateway.charge(meter, kMidnight + 25 * kHour, 10).allowed);
}

}  // namespace
}  // namespace rlbpf::test
