#include "limiter/descriptor_decision.hpp"

#include <gmock/gmock.h>

#include <random>

#include "limiter/gateway.hpp"

namespace rlbpf::test {
namespace {

using Entries = std::vector<DescriptorEntry>;

// Calls of the rate limit service, counted alone or in a shared store.
class Descriptors : public testing::TestWithParam<bool> {
 protected:
  void load(std::string text) {
    Diagnostics diagnostics;
    const Bundle bundle = bundle_of_text("test.yaml", std::move(text));
    auto policy = parse_policy(Inputs::sealed(bundle), diagnostics);
    ASSERT_TRUE(policy) << diagnostics.to_string();
    ruleset = std::make_unique<Ruleset>(std::move(policy), table, now.steady, nullptr);
  }
  void load_domain(std::string_view descriptors) {
    load(fmt::format("{{domain: d, descriptors: [{}]}}", descriptors));
  }

  bool passes(const std::vector<CallDescriptor>& descriptors, std::uint32_t hits = 0) {
    decision.begin(*ruleset, {"d", descriptors, hits}, now);
    while (!decision.advance(now)) {
      for (std::size_t i = 0; i < decision.questions().size(); ++i)
        store.ask(decision.questions()[i], now.steady, [&](auto outcome) { decision.answer(i, outcome); });
    }
    statuses.assign(decision.statuses().begin(), decision.statuses().end());
    decision.release();
    return decision.verdict() == Verdict::pass;
  }
  int passed_of(int count, const std::vector<CallDescriptor>& descriptors) {
    int passed = 0;
    for (int i = 0; i < count; ++i) passed += passes(descriptors) ? 1 : 0;
    return passed;
  }

  const Entries a{{"a", "1"}};
  const Entries b{{"b", "1"}};
  Instant now = kStart;
  KeyTable table{1000};
  FakeStore store;
  std::unique_ptr<Ruleset> ruleset;
  DescriptorDecision decision{table, GetParam() ? &store : nullptr};
  std::vector<DescriptorStatus> statuses;
};

INSTANTIATE_TEST_SUITE_P(Stores, Descriptors, testing::Bool());

std::string hourly(std::string_view node, int count, std::string_view in_limit = "") {
  return fmt::format("{{{}, rate_limit: {{unit: hour, requests_per_unit: {}, {}}}}},", node, count, in_limit);
}

// envoyproxy/ratelimit adds the hits to each descriptor's window, and then compares.
TEST_P(Descriptors, CountAsTheReferenceDoes) {
  load_domain(hourly("key: a", 20) + hourly("key: b", 35));
  std::mt19937 random(1);
  std::array<std::int64_t, 2> totals{};
  for (int step = 0; step < 2000; ++step) {
    SCOPED_TRACE(step);
    if (random() % 25 == 0) {
      now = now + kHour;
      totals = {};
    }
    const std::uint32_t hits = random() % 3;
    std::vector<CallDescriptor> call{{a}, {b}};
    for (std::size_t i = 0; i < 2; ++i) {
      if (random() % 2 == 0) call[i].hits = random() % 6;
      totals[i] += static_cast<std::int64_t>(call[i].hits.value_or(std::max(1U, hits)));
    }
    ASSERT_EQ(passes(call, hits), totals[0] <= 20 && totals[1] <= 35);
    ASSERT_EQ(statuses[0].is_over, totals[0] > 20);
    ASSERT_EQ(statuses[1].remaining, std::max<std::int64_t>(0, 35 - totals[1]));
  }
}

TEST_P(Descriptors, NegativeHitsGiveBackAndStopAtZero) {
  load_domain(hourly("key: a", 3));
  EXPECT_EQ(passed_of(3, {{a}}), 3);
  EXPECT_TRUE(passes({{.entries = a, .hits = 2, .is_negative = true}}));
  EXPECT_EQ(statuses[0].remaining, 2);
  EXPECT_TRUE(passes({{.entries = a, .hits = 100, .is_negative = true}}));
  EXPECT_EQ(passed_of(5, {{a}}), 3);
}

TEST_P(Descriptors, ShadowModeCountsButPasses) {
  load_domain(hourly("key: a, shadow_mode: true", 1));
  EXPECT_EQ(passed_of(3, {{a}}), 3);
  EXPECT_EQ(statuses[0].limit, 1);
  EXPECT_EQ(statuses[0].remaining, 0);
}

TEST_P(Descriptors, AReplacedLimitIsNeitherChargedNorShown) {
  load_domain(hourly("key: a", 1, "name: small") + hourly("key: b", 3, "replaces: [{name: small}]"));
  EXPECT_EQ(passed_of(5, {{a}, {b}}), 3);
  EXPECT_EQ(statuses[0].kind, DescriptorStatus::Kind::unmatched);
  EXPECT_EQ(passed_of(2, {{a}}), 1);
}

TEST_P(Descriptors, QuotasRefuseOnceAllAreSpent) {
  load_domain(hourly("key: a, quota_mode: true", 1) + hourly("key: b, quota_mode: true", 3));
  EXPECT_EQ(passed_of(5, {{a}, {b}}), 3);
}

TEST_P(Descriptors, AWildcardSharesItsCounterOnlyIfAsked) {
  load_domain(hourly("key: a, value: 'x*', share_threshold: true", 2) + hourly("key: a, value: 'y*'", 2));
  const auto passed = [&](std::string_view value) {
    const Entries entries{{"a", value}};
    return passed_of(3, {{entries}});
  };
  EXPECT_EQ(passed("x1"), 2);
  EXPECT_EQ(passed("x2"), 0);
  EXPECT_EQ(passed("y1"), 2);
  EXPECT_EQ(passed("y2"), 2);
}

TEST_P(Descriptors, AnOverrideAppliesWhateverItsNodeSays) {
  load_domain(hourly("key: a, shadow_mode: true", 100));
  EXPECT_EQ(passed_of(5, {{a, Rate{2, kHour}}}), 2);
  EXPECT_EQ(passed_of(5, {{b, Rate{3, kMinute}}}), 3);
  now = now + kMinute;
  EXPECT_EQ(passed_of(5, {{b, Rate{3, kMinute}}}), 3);
}

TEST_P(Descriptors, ALimitOfNothingRefusesEveryHit) {
  load_domain(hourly("key: a", 0));
  EXPECT_FALSE(passes({{a}}));
  EXPECT_TRUE(passes({{.entries = a, .hits = 0}}));
}

TEST_P(Descriptors, ARoutesLimitsAreChargedAllOrNone) {
  load(R"(
version: 1
limits: {small: {key: "descriptor:a", rate: 1/h}, large: {key: "descriptor:b", rate: 3/h}}
routes: [{match: {domain: d}, limits: [large, small]}])");
  EXPECT_EQ(passed_of(5, {{a}, {b}}), 1);
  EXPECT_EQ(passed_of(5, {{b}}), 2);
}

}  // namespace
}  // namespace rlbpf::test
