// The very programs that the daemon embeds, on the kernel's clocks.
#include <algorithm>

#include "cpus.hpp"
#include "hook_test.hpp"

namespace rlbpf::test {
namespace {

using enum Verdict;

// What one CPU saw of a flood. A thread can be held up anywhere, and the programs may read the coarse
// clock, so the flood's start and end are known only to lie between two readings.
struct FloodShare {
  Nanos began_by = 0;
  Nanos first_drop = 0;
  Nanos lasted_until = 0;
  std::uint64_t passed = 0;
  std::uint64_t dropped = 0;
  std::uint64_t polite_sent = 0;
  std::uint64_t polite_lost = 0;
};

// Ends on a drop, so that no token is left uncollected, unless there is none for far too long.
FloodShare flood_for(Nanos duration, const Harness& limiter, const Frame& flood, const Frame& polite,
                     Nanos polite_gap) {
  FloodShare share;
  Nanos polite_due = 0;
  for (bool done = false; !done;) {
    share.lasted_until = read_clock(CLOCK_MONOTONIC_COARSE);
    const Verdict verdict = limiter.send(flood);
    ++(verdict == pass ? share.passed : share.dropped);
    const Nanos now = steady_now();
    if (share.began_by == 0) share.began_by = now;
    if (now >= polite_due) {
      ++share.polite_sent;
      share.polite_lost += limiter.send(polite) == drop ? 1 : 0;
      polite_due = now + polite_gap;
    }
    if (verdict == drop && share.first_drop == 0) share.first_drop = now;
    done = verdict == drop ? share.lasted_until - share.first_drop >= duration
                           : share.lasted_until - share.began_by >= 30 * duration;
  }
  return share;
}

class RealClockExactness : public HookTest {};
RLBPF_ON_BOTH_HOOKS(RealClockExactness);

TEST_P(RealClockExactness, AllCpusShareOneLimit) {
  // Slow enough for an emulated CPU to exceed, and too deep to overflow while all threads are held up.
  constexpr double kRate = 500;
  constexpr double kBurst = 1000;
  constexpr Nanos kDuration = 2 * kSecond;
  const std::size_t cpus = usable_cpus().size();
  const auto polite_gap = static_cast<Nanos>(static_cast<double>(cpus) * kSecond / (0.9 * kRate));
  const Harness limiter(hook(), fmt::format("packets: [{{name: all, rate: {}/s, burst: {}}}]", kRate, kBurst),
                        {.clock = Clock::real});
  const Frame flood = Packet::udp(9).from(client(Family::v4, 1)).frame();
  const Frame polite = Packet::udp(9).from(client(Family::v4, 2)).frame();

  const Nanos before = read_clock(CLOCK_MONOTONIC_COARSE);
  const auto shares = on_cpus(cpus, [&] { return flood_for(kDuration, limiter, flood, polite, polite_gap); });
  const Nanos longest = steady_now() - before;
  const auto began = std::ranges::minmax(shares, {}, &FloodShare::began_by);
  const auto lasted = std::ranges::minmax(shares, {}, &FloodShare::lasted_until);
  ASSERT_LT(began.max.began_by, lasted.min.lasted_until) << "the CPUs took turns";
  const Nanos shortest = lasted.max.lasted_until - began.min.began_by;

  FloodShare all;
  for (const FloodShare& share : shares) {
    EXPECT_GT(share.dropped, 0);
    EXPECT_GT(share.polite_sent, 1);
    EXPECT_EQ(share.polite_lost, 0);
    all.passed += share.passed;
    all.dropped += share.dropped;
    all.polite_sent += share.polite_sent;
  }
  EXPECT_GE(all.passed, 0.97 * (kBurst + kRate * to_seconds(shortest)) - 1);
  EXPECT_LE(all.passed, 1.01 * (kBurst + kRate * to_seconds(longest)) + 1);
  const RuleTotals counts = limiter.counts("all");
  EXPECT_EQ(counts.passed.packets, all.passed + all.polite_sent);
  EXPECT_EQ(counts.dropped.packets, all.dropped);
}

}  // namespace
}  // namespace rlbpf::test
