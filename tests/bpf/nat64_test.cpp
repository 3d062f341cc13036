// Clients behind NAT64 all arrive from one /96, and count as the IPv4 addresses that it holds.
#include "cases.hpp"
#include "cpus.hpp"

namespace rlbpf::test {
namespace {

class Nat64 : public HookTest {};
RLBPF_ON_BOTH_HOOKS(Nat64);

Packet udp_from(std::string_view source) { return Packet::udp(53).from(source); }

TEST_P(Nat64, EachClientHasTheBucketOfItsIpv4Address) {
  const Pinned pinned;
  Harness limiter(hook(), "ipv4_prefix: 24\npackets: [{name: all, rate: 1/h, burst: 5}]");
  EXPECT_EQ(limiter.passed_of(9, udp_from("64:ff9b::192.0.2.1")), 5);
  EXPECT_EQ(limiter.passed_of(9, udp_from("192.0.2.2")), 0);
  EXPECT_EQ(limiter.passed_of(9, udp_from("64:ff9b::198.51.100.1")), 5);
}

TEST_P(Nat64, ListsAndBansHoldUnderEitherAddress) {
  const Pinned pinned;
  Harness limiter(hook(),
                  "deny: [192.0.2.1, '64:ff9b::198.51.100.0/120']\nallow: [198.51.100.9]\n"
                  "packets: [{name: some, match: {sources: [192.0.2.5]}, rate: 1/h, burst: 2}]");
  limiter.ban("192.0.2.2", kMinute);
  limiter.ban("64:ff9b::192.0.2.3", kMinute);
  const std::pair<std::string, int> cases[]{{"192.0.2.1", 0},   {"192.0.2.2", 0}, {"192.0.2.3", 0},
                                            {"192.0.2.4", 3},   {"192.0.2.5", 2}, {"198.51.100.1", 0},
                                            {"198.51.100.9", 3}};
  for (const auto& [client, passed] : cases)
    EXPECT_EQ(limiter.passed_of(3, udp_from("64:ff9b::" + client)), passed) << client;
}

}  // namespace
}  // namespace rlbpf::test
