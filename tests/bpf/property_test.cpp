// Random policies and traffic, on which the programs must agree with the reference model to the packet.
// `--gtest_random_seed=N` tries other cases.
#include <net/ethernet.h>
#include <netinet/icmp6.h>
#include <netinet/in.h>
#include <netinet/tcp.h>

#include <random>

#include "hook_test.hpp"
#include "policy/bounds.hpp"
#include "reference_model.hpp"

namespace rlbpf::test {
namespace {

// Every wait and every packet's cost is a multiple of this, so the programs' rounding decides nothing.
constexpr Nanos kTimeStep = 100 * kMillisecond;
constexpr std::size_t kSizeStep = 100;

class RandomCases {
 public:
  explicit RandomCases(std::uint64_t seed) : random_(seed) {
    // Each address is near an earlier one, so that prefixes of any length split some and join others.
    sources_ = {Address::from_v4(random_()), Address{random_() | 1ULL << 61, random_()}};
    while (sources_.size() < 24) {
      Address next = sources_[below(sources_.size())];
      const std::uint64_t bit = below(next.width());
      (bit < 64 ? next.low : next.high) ^= 1ULL << bit % 64;
      sources_.push_back(next);
    }
  }

  std::uint64_t below(std::uint64_t bound) { return random_() % bound; }

  Policy policy() {
    Policy policy;
    policy.ipv4_prefix = one_in(2) ? 32 : static_cast<int>(below(33));
    policy.ipv6_prefix = one_in(3) ? 64 : static_cast<int>(below(129));
    policy.allow = prefixes(below(4));
    policy.deny = prefixes(below(5));
    for (std::uint64_t left = one_in(4) ? bounds::kPacketRules : 2 + below(10); left > 0; --left) {
      policy.packets.push_back(rule("rule" + std::to_string(left)));
    }
    return policy;
  }

  // A whole packet, or two fragments of one.
  std::pair<PacketFacts, std::vector<Frame>> datagram() {
    PacketFacts facts{.source = sources_[below(sources_.size())], .protocol = protocol()};
    Packet packet = transport(facts).from(facts.source);
    for (std::uint64_t left = one_in(3) ? below(4) : 0; left > 0; --left) {
      packet = packet.with_ipv4_options(1 + below(10))
                   .with_extension_header(
                       pick<std::uint8_t>({IPPROTO_HOPOPTS, IPPROTO_ROUTING, IPPROTO_AH, IPPROTO_DSTOPTS}));
    }
    for (std::uint64_t left = one_in(3) ? below(3) : 0; left > 0; --left) {
      packet = packet.tagged(pick<std::uint16_t>({ETH_P_8021Q, ETH_P_8021AD}));
    }
    if (one_in(5)) packet = packet.without_ethernet();
    const auto id = static_cast<std::uint16_t>(random_());
    const auto parts =
        one_in(6) ? std::vector{packet.fragment(id, 0), packet.fragment(id, 400)} : std::vector{packet};
    // Large beside the bursts, so that no CPU borrows ahead.
    facts.bytes = static_cast<std::int64_t>(kSizeStep * (2 + below(3)));
    std::vector<Frame> frames;
    frames.reserve(parts.size());
    for (const Packet& part : parts) {
      frames.push_back(part.with_payload(facts.bytes - part.without_ethernet().frame().bytes.size()).frame());
    }
    return {facts, frames};
  }

 private:
  bool one_in(std::uint64_t count) { return below(count) == 0; }

  template <typename T>
  T pick(std::initializer_list<T> choices) {
    return choices.begin()[below(choices.size())];
  }

  std::uint16_t port() { return pick<std::uint16_t>({1, 52, 53, 54, 255, 256, 443, 53 << 8, 65534, 65535}); }

  std::uint8_t protocol() {
    return pick<std::uint8_t>(
        {IPPROTO_TCP, IPPROTO_TCP, IPPROTO_UDP, IPPROTO_UDP, IPPROTO_SCTP, IPPROTO_ICMP, IPPROTO_GRE});
  }

  std::vector<Prefix> prefixes(std::uint64_t count) {
    std::vector<Prefix> list;
    while (list.size() < count) {
      const Address source = sources_[below(sources_.size())];
      list.push_back(Prefix::of(source, source.width() - static_cast<int>(below(1 + below(source.width())))));
    }
    return list;
  }

  PacketRule rule(std::string name) {
    PacketRule rule{.name = std::move(name),
                    .mode = one_in(4) ? pick({Mode::detect, Mode::shadow, Mode::off}) : Mode::block};
    for (std::uint64_t left = below(3); left > 0; --left) rule.protocols.push_back(protocol());
    for (std::uint64_t left = below(3); left > 0; --left) {
      const std::uint16_t one = port();
      const std::uint16_t other = one_in(2) ? one : port();
      rule.ports.push_back({std::min(one, other), std::max(one, other)});
    }
    if (one_in(3)) rule.sources = prefixes(1 + below(4));
    if (one_in(5)) rule.syn = one_in(2);
    if (!one_in(4)) rule.packets = Window{{1, static_cast<Nanos>(1 + below(600)) * kTimeStep}, 1 + below(12)};
    if (!rule.packets || one_in(3)) {
      rule.bytes =
          Window{{kSizeStep, static_cast<Nanos>(1 + below(100)) * kTimeStep}, kSizeStep * (4 + below(12))};
    }
    return rule;
  }

  Packet transport(PacketFacts& facts) {
    if (facts.protocol == IPPROTO_GRE) return Packet::of_protocol(IPPROTO_GRE);
    if (facts.protocol == IPPROTO_ICMP) {
      if (!facts.source.is_v4()) facts.protocol = IPPROTO_ICMPV6;
      return Packet::icmp(ICMP6_ECHO_REQUEST);
    }
    facts.port = port();
    if (facts.protocol == IPPROTO_UDP) return Packet::udp(*facts.port).from_port(port());
    if (facts.protocol == IPPROTO_SCTP) return Packet::sctp(*facts.port);
    const auto flags = pick<std::uint8_t>({TH_SYN, TH_SYN | TH_PUSH, TH_SYN | TH_ACK, TH_ACK, TH_RST});
    facts.opens = (flags & TH_SYN) != 0 && (flags & TH_ACK) == 0;
    return Packet::tcp(*facts.port, flags);
  }

  std::mt19937_64 random_;
  std::vector<Address> sources_;
};

void expect_agreement(Hook hook, std::uint64_t seed) {
  SCOPED_TRACE(fmt::format("seed {}", seed));
  RandomCases cases(seed);
  const Policy policy = cases.policy();
  // So roomy that nothing is evicted.
  Harness limiter(hook, policy, {.most_sources = 200'000});
  ReferenceModel model(policy);
  Nanos now = kDay;
  for (int step = 0; step < 2000; ++step) {
    const Nanos wait = kTimeStep * static_cast<Nanos>(1 + cases.below(step % 100 == 0 ? 3000 : 3));
    limiter.advance(wait);
    now += wait;
    const auto [facts, frames] = cases.datagram();
    for (std::uint64_t copies = 1 + cases.below(6); copies > 0; --copies) {
      for (const Frame& frame : frames) {
        ASSERT_EQ(limiter.send(frame), model.decide(facts, now))
            << "step " << step << " from " << facts.source.to_string();
      }
    }
  }
  for (const auto& [rule, expected] : model.counts()) {
    const RuleTotals counts = limiter.counts(rule);
    EXPECT_EQ(counts.passed.packets + counts.dropped.packets, expected.within + expected.over) << rule;
    EXPECT_EQ(counts.dropped.packets + counts.detected + counts.shadowed, expected.over) << rule;
  }
}

class Property : public HookTest {};
RLBPF_ON_BOTH_HOOKS(Property);

TEST_P(Property, TheProgramsAgreeWithTheReferenceModel) {
  constexpr std::uint64_t kPolicies = 5;
  for (std::uint64_t number = 0; number < kPolicies; ++number) {
    expect_agreement(hook(), GTEST_FLAG_GET(random_seed) * kPolicies + number);
  }
}

}  // namespace
}  // namespace rlbpf::test
