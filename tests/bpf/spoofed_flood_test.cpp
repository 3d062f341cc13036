// Five million sources that each send one packet, beside a client and an abuser.
#include "cpus.hpp"
#include "hook_test.hpp"
#include "traffic_generator.hpp"

namespace rlbpf::test {
namespace {

constexpr std::uint32_t kSpoofedSources = 5'000'000;
constexpr std::uint32_t kSeconds = 5;
constexpr std::uint32_t kRate = 100;  // and the burst
constexpr std::uint32_t kTableSources = 10'000;

struct Outcome {
  std::uint64_t flood_passed = 0;
  std::uint64_t client_lost = 0;
  std::uint64_t abuser_passed = 0;
  std::uint64_t evictions = 0;
};

Outcome flood_under(Hook hook, std::string_view more_terms) {
  constexpr std::uint32_t kRoundsPerSecond = 10;
  constexpr std::uint32_t kRounds = kSeconds * kRoundsPerSecond;
  TrafficGenerator generator(fmt::format("packets: [{{name: all, rate: {}/s{}}}]", kRate, more_terms),
                             kTableSources);
  const Packet packet = Packet::udp(9);
  const Stream flood{packet.frame(), kSpoofedSources / kRounds, 1.0 * kSeconds * kSecond / kSpoofedSources,
                     true};
  const Stream established{packet.from(client(Family::v4, 1)).frame(), kRate * 9 / 10 / kRoundsPerSecond};
  const Stream abuser{packet.from(client(Family::v4, 2)).frame(), 2 * kRate};
  const std::vector<int> cpus = usable_cpus();
  Outcome outcome;
  for (std::uint32_t round = 0; round <= kRounds; ++round) {
    const int cpu = cpus[round % cpus.size()];
    if (round > 0) outcome.flood_passed += generator.send(hook, flood, cpu);
    outcome.client_lost += established.packets - generator.send(hook, established, cpu);
    outcome.abuser_passed += generator.send(hook, abuser, cpu);
  }
  outcome.evictions = generator.totals().evictions;
  return outcome;
}

void expect_due(std::uint64_t passed, double per_second) {
  const double due = per_second * (1 + kSeconds);
  EXPECT_GE(passed, 0.97 * due - 1);
  EXPECT_LE(passed, 1.01 * due + 1);
}

class SpoofedFlood : public HookTest {};
RLBPF_ON_BOTH_HOOKS(SpoofedFlood);

TEST_P(SpoofedFlood, GetsOnlyTheBudgetForNewSources) {
  const Outcome outcome = flood_under(hook(), ", new_sources: 50000/s");
  expect_due(outcome.flood_passed, 50'000);
  expect_due(outcome.abuser_passed, kRate);
  EXPECT_EQ(outcome.client_lost, 0);
}

TEST_P(SpoofedFlood, WithoutABudgetNeitherBlocksNewcomersNorFreesAnAbuser) {
  const Outcome outcome = flood_under(hook(), "");
  EXPECT_EQ(outcome.flood_passed, kSpoofedSources);
  expect_due(outcome.abuser_passed, kRate);
  EXPECT_EQ(outcome.client_lost, 0);
  // Only an entry that still owes counts as evicted.
  EXPECT_GT(outcome.evictions, 0);
}

}  // namespace
}  // namespace rlbpf::test
