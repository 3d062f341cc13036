// How many packets a rule lets through, and what it counts.
#include <netinet/tcp.h>

#include "cpus.hpp"
#include "hook_test.hpp"

namespace rlbpf::test {
namespace {

using enum Verdict;

class Bucket : public HookTest {};
RLBPF_ON_BOTH_HOOKS(Bucket);

TEST_P(Bucket, GivesTheBurstAndThenTheRate) {
  struct Step {
    const char* description;
    Nanos wait;
    std::uint64_t passed;
  };
  const std::vector<Step> steps{
      {"a new source has the burst", 0, 20},
      {"nothing just before a token is due", 96 * kMillisecond, 0},
      {"one token when it is due", 4 * kMillisecond, 1},
      {"refused packets cost nothing", kSecond, 10},
      {"part of a token waits", 160 * kMillisecond, 1},
      {"and is made whole", 40 * kMillisecond, 1},
      {"idleness earns no more than the burst", kDay, 20},
  };
  Harness limiter(hook(), "packets: [{name: all, rate: 10/s, burst: 20}]");
  for (const Family family : kFamilies) {
    SCOPED_TRACE(name_of(family));
    for (const Step& step : steps) {
      limiter.advance(step.wait);
      EXPECT_EQ(limiter.passed_of(50, Packet::udp(9).from(client(family, 1))), step.passed)
          << step.description;
    }
  }
}

TEST_P(Bucket, BelongsToOneRuleAndSource) {
  const Harness limiter(hook(), R"(
packets:
  - {name: web, match: {ports: [80, 443]}, rate: 1/m, burst: 3}
  - {name: rest, rate: 1/m, burst: 5}
)");
  for (const Family family : kFamilies) {
    SCOPED_TRACE(name_of(family));
    const Address source = client(family, 1);
    EXPECT_EQ(limiter.passed_of(9, Packet::udp(80).from(source)), 3);
    EXPECT_EQ(limiter.send(Packet::udp(80).from(source).from_port(1)), drop);
    EXPECT_EQ(limiter.send(Packet::tcp(443, TH_SYN).from(source)), drop);
    EXPECT_EQ(limiter.passed_of(9, Packet::udp(9).from(source)), 5);
    EXPECT_EQ(limiter.passed_of(9, Packet::udp(80).from(client(family, 2))), 3);
  }
}

TEST_P(Bucket, OfBytesCountsFromTheIpHeader) {
  Harness limiter(hook(), "packets: [{name: all, bandwidth: 8kbit/s, bandwidth_burst: 5000}]");
  const Packet thousand_bytes = Packet::udp(9).with_payload(1000 - 20 - 8);
  EXPECT_EQ(limiter.passed_of(9, thousand_bytes), 5);
  limiter.advance(2 * kSecond);
  EXPECT_EQ(limiter.passed_of(9, thousand_bytes), 2);
}

TEST_P(Bucket, OfPacketsPaysNothingForWhatBandwidthRefuses) {
  Harness limiter(hook(),
                  "packets: [{name: all, rate: 1/h, burst: 10, bandwidth: 8kbit/s, bandwidth_burst: 3000}]");
  const Packet thousand_bytes = Packet::udp(9).with_payload(1000 - 40 - 8);
  std::uint64_t passed = 0;
  for (std::uint32_t number = 1; number <= 20; ++number) {
    passed += limiter.passed_of(1, thousand_bytes.from(within_one_client(number)));
  }
  EXPECT_EQ(passed, 3);
  limiter.advance(kMinute);
  EXPECT_EQ(limiter.passed_of(20, Packet::udp(9).from(within_one_client(0))), 7);
}

TEST_P(Bucket, CannotBeHoardedAcrossAClientsAddresses) {
  constexpr int kBurst = 100'000;
  constexpr std::uint32_t kAddresses = 30;
  Harness limiter(hook(), fmt::format("packets: [{{name: all, rate: {0}/s, burst: {0}}}]", kBurst));
  const auto frame_from = [](std::uint32_t number) {
    return Packet::udp(9).from(within_one_client(number)).frame();
  };
  for (std::uint32_t number = 0; number < kAddresses; ++number) {
    limiter.send(frame_from(number), 2000);
    limiter.advance(kSecond);
  }
  const std::uint64_t before = limiter.counts("all").passed.packets;
  // Pinned, as a move to another CPU would strand a loan.
  on_cpus(1, [&] { return limiter.send(frame_from(kAddresses), kBurst); });
  for (std::uint32_t number = 0; number < kAddresses; ++number) {
    limiter.passed_of(200, Packet::udp(9).from(within_one_client(number)));
  }
  EXPECT_EQ(limiter.counts("all").passed.packets - before, kBurst);
}

TEST_P(Bucket, OfNewSourcesHoldsASpoofedFloodAndSparesKnownClients) {
  constexpr std::uint32_t kBudget = 100;
  Harness limiter(hook(),
                  fmt::format("packets: [{{name: all, rate: 1/m, burst: 20, new_sources: {}/s}}]", kBudget),
                  {.most_sources = 256});
  const Packet known = Packet::udp(9).from(client(Family::v6, 1));
  const Packet abuser = Packet::udp(9).from(client(Family::v6, 2));
  EXPECT_EQ(limiter.passed_of(2, known), 2);
  EXPECT_EQ(limiter.passed_of(30, abuser), 20);
  std::uint32_t spoofed = 0;
  for (int second = 0; second < 15; ++second) {
    limiter.advance(2 * kSecond);
    std::uint64_t passed = 0;
    for (std::uint32_t sent = 0; sent < 3 * kBudget; ++sent) {
      passed += limiter.passed_of(1, Packet::udp(9).from(client(Family::v4, ++spoofed)));
    }
    EXPECT_EQ(passed, kBudget);
    EXPECT_EQ(limiter.send(known), pass);
    EXPECT_EQ(limiter.send(abuser), drop);
  }
  EXPECT_GT(limiter.totals().evictions, 0);
}

TEST_P(Bucket, KeepsItsDebtThroughAnApply) {
  Harness limiter(hook(), "packets: [{name: kept, rate: 1/m, burst: 10}]");
  const Packet packet = Packet::udp(9);
  EXPECT_EQ(limiter.passed_of(6, packet), 6);
  limiter.apply(R"(
packets:
  - {name: added, match: {ports: [53]}, rate: 1/m}
  - {name: kept, rate: 1/s, burst: 10}
)");
  // A debt is repriced to three digits, which a tick makes up for.
  limiter.advance(2 * Harness::kInjectedTick);
  EXPECT_EQ(limiter.passed_of(20, packet), 4);
  limiter.advance(3 * kSecond);
  EXPECT_EQ(limiter.passed_of(20, packet), 3);
}

TEST_P(Bucket, OfAnAbuserOutlastsAFullTable) {
  constexpr std::uint32_t kNewcomers = 1000;
  Harness limiter(hook(), "packets: [{name: all, rate: 1/m, burst: 5}]", {.most_sources = 16});
  const Packet packet = Packet::udp(9);
  EXPECT_EQ(limiter.passed_of(9, packet.from(client(Family::v4, 0))), 5);
  for (std::uint32_t number = 1; number <= kNewcomers; ++number) {
    ASSERT_EQ(limiter.send(packet.from(client(Family::v4, number))), pass);
  }
  EXPECT_GE(limiter.totals().evictions, kNewcomers * 9 / 10);
  // In another tick the ledger answers, and not what this CPU remembers.
  limiter.advance(Harness::kInjectedTick);
  EXPECT_EQ(limiter.send(packet.from(client(Family::v4, 0))), drop);
}

class Counters : public HookTest {};
RLBPF_ON_BOTH_HOOKS(Counters);

TEST_P(Counters, TellPacketsAndBytesByRuleAndMode) {
  const Harness limiter(hook(), R"(
packets:
  - {name: blocking, match: {ports: [1]}, rate: 1/m, burst: 3}
  - {name: detecting, match: {ports: [2]}, rate: 1/m, burst: 3, mode: detect}
  - {name: shadowing, match: {ports: [3]}, rate: 1/m, burst: 3, mode: shadow}
  - {name: disabled, match: {ports: [4]}, rate: 1/m, burst: 3, mode: "off"}
)");
  struct Row {
    const char* rule;
    std::uint16_t port;
    std::uint64_t passed, dropped, detected, shadowed;  // of 10 packets
  };
  const std::vector<Row> table{
      {"blocking", 1, 3, 7, 0, 0},  {"detecting", 2, 10, 0, 7, 0}, {"shadowing", 3, 10, 0, 0, 7},
      {"disabled", 4, 10, 0, 0, 0}, {"unmatched", 5, 10, 0, 0, 0},
  };
  constexpr std::uint64_t kPayload = 100;
  constexpr std::uint64_t kBytesOfBoth = (20 + 8 + kPayload) + (40 + 8 + kPayload);
  for (const Row& row : table) {
    SCOPED_TRACE(row.rule);
    for (const Family family : kFamilies) {
      EXPECT_EQ(limiter.passed_of(10, Packet::udp(row.port).with_payload(kPayload).from(client(family, 1))),
                row.passed);
    }
    const RuleTotals counts = limiter.counts(row.rule);
    EXPECT_EQ(counts.passed.packets, 2 * row.passed);
    EXPECT_EQ(counts.passed.bytes, kBytesOfBoth * row.passed);
    EXPECT_EQ(counts.dropped.packets, 2 * row.dropped);
    EXPECT_EQ(counts.dropped.bytes, kBytesOfBoth * row.dropped);
    EXPECT_EQ(counts.detected, 2 * row.detected);
    EXPECT_EQ(counts.shadowed, 2 * row.shadowed);
  }
}

class TwoCpus : public HookTest {
 protected:
  void SetUp() override {
    RLBPF_SKIP_UNLESS(usable_cpus().size() >= 2, "this test needs two CPUs");
    HookTest::SetUp();
  }
};
RLBPF_ON_BOTH_HOOKS(TwoCpus);

TEST_P(TwoCpus, RaceForOneBurst) {
  constexpr int kBurst = 200'000;
  const Harness limiter(hook(), fmt::format("packets: [{{name: all, rate: 1000/s, burst: {}}}]", kBurst));
  const Frame frame = Packet::udp(9).frame();
  const auto last_verdicts = on_cpus(2, [&] { return limiter.send(frame, kBurst + 1); });
  EXPECT_EQ(last_verdicts, std::vector({drop, drop}));
  const RuleTotals counts = limiter.counts("all");
  // The CPU that loses the race for the last token may overdraw by one.
  EXPECT_NEAR(counts.passed.packets, kBurst, 1);
  EXPECT_EQ(counts.passed.packets + counts.dropped.packets, 2 * (kBurst + 1));
}

}  // namespace
}  // namespace rlbpf::test
