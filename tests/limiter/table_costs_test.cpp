#include "limiter/cost_model.hpp"
#include "limiter/key_table.hpp"

namespace rlbpf::test {
namespace {

constexpr Nanos kCostsBegin = 20'000 * kDay;

struct OneKeyTable {
  Outcome charge(const Meter& meter, Nanos now, std::int64_t amount) {
    table.sweep(now);
    Outcome outcome = table.charge(1, meter, {now, now}, amount);
    outcome.source = Outcome::Source::store;
    return outcome;
  }
  void debit(const Meter& meter, Nanos now, std::int64_t amount) {
    table.debit(1, meter, {now, now}, amount);
  }
  void refund(const Meter& meter, Nanos, const Outcome& charged, std::int64_t amount) {
    table.refund(1, meter, charged.receipt, amount);
  }

  KeyTable table{100};
};

class TableCosts : public testing::TestWithParam<Algorithm> {};

TEST_P(TableCosts, AgreeWithANaiveModel) {
  for (unsigned seed = 0; seed < 40 && !HasFailure(); ++seed) {
    OneKeyTable store;
    hold_to_cost_model(store, GetParam(), seed, kCostsBegin);
  }
}

TEST_P(TableCosts, HugeDebitsDoNotWrapAround) {
  const Meter meter{
      .algorithm = GetParam(), .capacity = 10, .period = kDay, .interval = kHour, .settles_later = true};
  OneKeyTable store;
  for (int i = 0; i < 100; ++i) {
    store.debit(meter, kCostsBegin, kLargestCount);
    ASSERT_FALSE(store.charge(meter, kCostsBegin, 0).allowed);
  }
}

INSTANTIATE_TEST_SUITE_P(Each, TableCosts,
                         testing::Values(Algorithm::token_bucket, Algorithm::fixed_window,
                                         Algorithm::sliding_window),
                         [](const auto& test) { return std::string(name_of(test.param, kAlgorithmNames)); });

TEST(LateRefunds, OfACrowdedBucketAreNeverShortAndLittleOver) {
  const Meter meter{.capacity = 10'000, .interval = kSecond, .settles_later = true};
  for (unsigned seed = 0; seed < 50; ++seed) {
    std::mt19937 random(seed);
    OneKeyTable store;
    CostModel model;
    std::vector<std::pair<Outcome, std::int64_t>> charges;
    Nanos now = kCostsBegin;
    Nanos most_owed = 0;
    for (int i = 0; i < 100; ++i) {
      now += static_cast<Nanos>(1 + random() % 60) * kSecond;
      const auto amount = static_cast<std::int64_t>(1 + random() % 100);
      charges.emplace_back(store.charge(meter, now, amount), amount);
      model.add(now, amount);
      most_owed = std::max(most_owed, model.owed(meter, now));
    }
    const std::size_t chosen = random() % 10;
    store.refund(meter, now, charges[chosen].first, charges[chosen].second);
    model.refund(chosen, charges[chosen].second);

    const Nanos minted = model.owed(meter, now) - store.charge(meter, now, 0).reset_after;
    EXPECT_GE(minted, 0) << seed;
    EXPECT_LE(minted, most_owed / 7) << seed;
  }
}

}  // namespace
}  // namespace rlbpf::test
