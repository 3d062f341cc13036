// Which rule, list and client a packet falls under.
#include "cases.hpp"

namespace rlbpf::test {
namespace {

using enum Verdict;

class Match : public HookTest {};
RLBPF_ON_BOTH_HOOKS(Match);

TEST_P(Match, ADenyListThatOnlyDetectsFreesNobody) {
  constexpr std::string_view kPolicy = R"(
mode: detect
deny: [10.0.0.0/8, "fd00::/8"]
packets: [{name: dns, match: {ports: [53]}, rate: 1/h, mode: block}]
)";
  const Harness limiter(hook(), kPolicy);
  expect_cases_from_new_clients(limiter, {
                                             {"under no rule", Packet::udp(9), "deny", pass},
                                             {"under a rule that blocks", Packet::udp(53), "dns", drop},
                                         });
  EXPECT_EQ(limiter.counts("deny").detected, 4);
}

TEST_P(Match, NothingUnderADisabledPolicy) {
  const Harness limiter(hook(), "enabled: false\ndeny: [10.0.0.0/8]\npackets: [{name: all, rate: 1/h}]");
  expect_cases_from_new_clients(limiter, {{"UDP", Packet::udp(9), "unmatched", pass}});
}

TEST_P(Match, EachEntryOfALongList) {
  constexpr std::uint32_t kClients = 1000;
  const auto is_denied = [](std::uint32_t number) { return number % 3 == 1; };
  std::string policy = "deny:\n";
  for (const Family family : kFamilies) {
    for (std::uint32_t number = 0; number < kClients; ++number) {
      if (is_denied(number)) policy += fmt::format("  - '{}'\n", client(family, number * 997).to_string());
    }
  }
  const Harness limiter(hook(), policy);
  for (const Family family : kFamilies) {
    for (std::uint32_t number = 0; number < kClients; ++number) {
      const Address source = client(family, number * 997);
      ASSERT_EQ(limiter.send(Packet::udp(9).from(source)), is_denied(number) ? drop : pass)
          << source.to_string();
    }
  }
}

TEST_P(Match, BySource) {
  constexpr std::string_view kPolicy = R"(
allow: [192.0.2.128/25, "2001:db8:0:8000::/49"]
deny: [192.0.2.0/24, 192.0.2.200, 10.9.9.9, "2001:db8::/48"]
packets:
  - {name: partners, match: {sources: [203.0.113.0/24, "2001:db8:7::/48"]}, rate: 1/h}
  - {name: all, rate: 1/h}
)";
  const Harness limiter(hook(), kPolicy, {.exempt = {Prefix::parse("10.9.9.0/24").value()}});
  const auto from = [](std::string_view source) { return Packet::udp(9).from(source); };
  const std::vector<Case> table{
      {"just below a denied range", from("192.0.1.255"), "all", drop},
      {"the first denied address", from("192.0.2.0"), "deny", drop},
      {"allowed within denied", from("192.0.2.128"), "allow", pass},
      {"denied within allowed", from("192.0.2.200"), "deny", drop},
      {"just above the lists", from("192.0.3.0"), "all", drop},
      {"among a rule's sources", from("203.0.113.9"), "partners", drop},
      {"denied, but exempted by the daemon", from("10.9.9.9"), "allow", pass},
      {"denied, IPv6", from("2001:db8::1"), "deny", drop},
      {"allowed within denied, IPv6", from("2001:db8:0:8000::"), "allow", pass},
      {"just above the lists, IPv6", from("2001:db8:1::"), "all", drop},
      {"among a rule's sources, IPv6", from("2001:db8:7::1"), "partners", drop},
  };
  for (const Case& row : table) expect_case(limiter, row, row.packet);
  EXPECT_EQ(limiter.counts("deny").passed.packets, 0);
}

TEST_P(Match, APrefixIsOneClient) {
  const Harness limiter(hook(), "ipv4_prefix: 24\nipv6_prefix: 56\npackets: [{name: all, rate: 1/h}]");
  const Packet packet = Packet::udp(9);
  EXPECT_EQ(limiter.send(packet.from("192.0.2.1")), pass);
  EXPECT_EQ(limiter.send(packet.from("192.0.2.255")), drop);
  EXPECT_EQ(limiter.send(packet.from("192.0.3.1")), pass);
  EXPECT_EQ(limiter.send(packet.from("2001:db8::1")), pass);
  EXPECT_EQ(limiter.send(packet.from("2001:db8:0:ff::2")), drop);
  EXPECT_EQ(limiter.send(packet.from("2001:db8:0:100::1")), pass);
}

TEST_P(Match, EachOfTheMostRules) {
  std::string policy = "packets:\n";
  for (int port = 1; port <= RLBPF_MOST_USER_RULES; ++port) {
    policy += fmt::format("  - {{name: port{0}, match: {{ports: [{0}]}}, rate: 1/h, burst: {0}}}\n", port);
  }
  const Harness limiter(hook(), policy);
  for (int port = 1; port <= RLBPF_MOST_USER_RULES; ++port) {
    EXPECT_EQ(limiter.passed_of(port + 1, Packet::udp(port)), port);
  }
}

}  // namespace
}  // namespace rlbpf::test
