// How close to burst + rate × time a flood gets, and that a conforming source loses nothing.
#include <algorithm>
#include <cmath>

#include "cpus.hpp"
#include "hook_test.hpp"
#include "traffic_generator.hpp"

namespace rlbpf::test {
namespace {

// A limit, and what it comes to in packets of one size.
struct TestedLimit {
  std::string terms;
  double packet_ns;
  double burst;
  std::size_t packet_bytes = 64;
};

TestedLimit of_packets(std::uint64_t per_minute, std::uint64_t burst) {
  return {fmt::format("rate: {}/m, burst: {}", per_minute, burst), 1.0 * kMinute / per_minute, 1.0 * burst};
}

TestedLimit per_second(std::uint64_t rate, std::uint64_t burst) { return of_packets(60 * rate, burst); }

TestedLimit of_megabits(std::uint64_t rate, std::uint64_t burst_bytes, std::size_t packet_bytes) {
  return {fmt::format("bandwidth: {}Mbit/s, bandwidth_burst: {}", rate, burst_bytes),
          8e3 * packet_bytes / rate, 1.0 * burst_bytes / packet_bytes, packet_bytes};
}

enum class Spread { one_cpu, in_turns, at_once };

// One load of the programs, with a rule for each limit on the port of its number.
class Trials {
 public:
  explicit Trials(std::vector<TestedLimit> limits) : limits_(std::move(limits)), generator_(policy()) {}

  void expect_floods_get_their_due(Hook hook, Spread spread) {
    shares_.clear();
    for (std::size_t index = 0; index < limits_.size(); ++index) {
      SCOPED_TRACE(limits_[index].terms);
      flood(hook, spread, limits_[index], frame_of_new_client(index));
    }
    const auto [least, most] = std::ranges::minmax(shares_);
    testing::Test::RecordProperty(fmt::format("percent_of_due_{}", std::to_underlying(spread)),
                                  fmt::format("{:.2f} to {:.2f}", 100 * least, 100 * most));
  }

  void expect_conforming_sources_lose_nothing(Hook hook, Spread spread) {
    for (std::size_t index = 0; index < limits_.size(); ++index) {
      SCOPED_TRACE(limits_[index].terms);
      conform(hook, spread, limits_[index], frame_of_new_client(index));
    }
  }

 private:
  static constexpr std::uint32_t kRounds = 12;
  static constexpr double kLeastTokens = 3000;

  std::string policy() const {
    std::string text = "packets:\n";
    for (std::size_t index = 0; index < limits_.size(); ++index) {
      text += fmt::format("  - {{name: port{0}, match: {{ports: [{0}]}}, {1}}}\n", index + 1,
                          limits_[index].terms);
    }
    return text;
  }

  Frame frame_of_new_client(std::size_t index) {
    return Packet::udp(index + 1)
        .from(client(Family::v4, ++clients_))
        .with_payload(limits_[index].packet_bytes - 20 - 8)
        .frame();
  }

  std::uint64_t send(Hook hook, Spread spread, const Stream& stream) {
    if (spread == Spread::at_once) return generator_.race(hook, stream);
    return generator_.send(hook, stream, cpus_[spread == Spread::in_turns ? ++turns_ % cpus_.size() : 0]);
  }

  void flood(Hook hook, Spread spread, const TestedLimit& limit, const Frame& frame) {
    const std::size_t senders = spread == Spread::at_once ? cpus_.size() : 1;
    // Racing CPUs move the clock by several packets at once, in which time a shallow bucket would overflow.
    const double overload = 4.0 * (limit.burst < 4.0 * senders ? senders * senders : 1);
    const auto packets =
        static_cast<std::uint32_t>(overload * std::max(limit.burst * 0.7, kLeastTokens) / kRounds / senders);
    const Nanos start = generator_.now();
    std::uint64_t passed = 0;
    for (std::uint32_t round = 1; round <= kRounds; ++round) {
      passed += send(hook, spread, {frame, packets, limit.packet_ns / overload});
      const double due = limit.burst + static_cast<double>(generator_.now() - start) / limit.packet_ns;
      if (static_cast<double>(round * senders * packets) < due) continue;
      ASSERT_GE(passed, 0.97 * due - 1) << "in round " << round;
      ASSERT_LE(passed, 1.01 * due + 1) << "in round " << round;
      shares_.push_back(static_cast<double>(passed) / due);
    }
  }

  // Half the burst at once and then 90% of the rate with no pause, which is the most that conforms.
  void conform(Hook hook, Spread spread, const TestedLimit& limit, const Frame& frame) {
    const double gap_ns = limit.packet_ns / 0.9;
    const auto half_burst = static_cast<std::uint32_t>(limit.burst / 2);
    const auto steady = static_cast<std::uint32_t>(std::max(limit.burst / 2, kLeastTokens) / kRounds);
    for (int spell = 0; spell < 2; ++spell) {
      for (std::uint32_t round = 0; round < kRounds; ++round) {
        const std::uint32_t part = (half_burst + round) / kRounds;
        ASSERT_EQ(send(hook, spread, {frame, part}), part);
      }
      for (std::uint32_t round = 0; round < kRounds; ++round) {
        ASSERT_EQ(send(hook, spread, {frame, steady, gap_ns}), steady);
      }
      generator_.advance(static_cast<Nanos>(std::ceil(half_burst * gap_ns)));
    }
  }

  std::vector<TestedLimit> limits_;
  TrafficGenerator generator_;
  std::vector<int> cpus_ = usable_cpus();
  std::vector<double> shares_;
  std::uint32_t clients_ = 0;
  std::size_t turns_ = 0;
};

class Exactness : public HookTest {
 protected:
  static Trials& trials() {
    static Trials loaded({
        of_packets(1, 1),
        of_packets(1, 1000),
        per_second(7, 3),
        per_second(100, 1),
        per_second(1000, 20),
        per_second(1000, 1000),
        per_second(30'000, 30'000),
        per_second(100'000, 2),
        per_second(100'000, 2000),
        per_second(100'000, 16'100),
        per_second(10'000'000, 1),
        per_second(10'000'000, 50),
        per_second(10'000'000, 170'000),
        of_megabits(1, 1500, 1500),
        of_megabits(1, 125'000, 64),
        of_megabits(100, 12'500'000, 1500),
        of_megabits(10'000, 65'536, 1500),
        of_megabits(400'000, 1500, 64),
        of_megabits(400'000, 3000, 1500),
        of_megabits(400'000, 64'000'000, 1500),
    });
    return loaded;
  }
};
RLBPF_ON_BOTH_HOOKS(Exactness);

TEST_P(Exactness, OfAFloodOnOneCpu) { trials().expect_floods_get_their_due(hook(), Spread::one_cpu); }

TEST_P(Exactness, OfAFloodOnEachCpuInTurn) { trials().expect_floods_get_their_due(hook(), Spread::in_turns); }

TEST_P(Exactness, OfAFloodOnAllCpusAtOnce) { trials().expect_floods_get_their_due(hook(), Spread::at_once); }

TEST_P(Exactness, SparesAConformingSourceOnOneCpu) {
  trials().expect_conforming_sources_lose_nothing(hook(), Spread::one_cpu);
}

// Not at once: on the simulated clock, a CPU that is held up for a moment falls many bursts behind.
TEST_P(Exactness, SparesAConformingSourceOnEachCpuInTurn) {
  trials().expect_conforming_sources_lose_nothing(hook(), Spread::in_turns);
}

// Deep buckets at the highest rates: too many packets for an emulated CPU.
class LargestBursts : public HookTest {};
INSTANTIATE_TEST_SUITE_P(, LargestBursts, testing::Values(Hook::xdp), testing::PrintToStringParamName());

TEST_P(LargestBursts, AreExact) {
  Trials trials({per_second(10'000'000, 1'000'000), of_megabits(400'000, 50'000'000'000, 60'000)});
  trials.expect_floods_get_their_due(hook(), Spread::at_once);
  trials.expect_conforming_sources_lose_nothing(hook(), Spread::in_turns);
}

}  // namespace
}  // namespace rlbpf::test
