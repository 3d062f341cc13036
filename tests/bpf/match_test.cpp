// Which rule, list and client a packet falls under.
#include <net/ethernet.h>
#include <netinet/icmp6.h>
#include <netinet/in.h>
#include <netinet/ip_icmp.h>
#include <netinet/tcp.h>

#include "hook_test.hpp"

namespace rlbpf::test {
namespace {

using enum Verdict;

// The rules of these tests allow one packet, so the verdict on a second shows whether one applied.
struct Case {
  const char* description;
  Packet packet;
  const char* rule;
  Verdict second_verdict;
  std::optional<Family> only = std::nullopt;
};

std::uint64_t packets_in(const RuleTotals& counts) { return counts.passed.packets + counts.dropped.packets; }

void expect_case(const Harness& limiter, const Case& row, const Packet& packet) {
  SCOPED_TRACE(row.description);
  const std::uint64_t before = packets_in(limiter.counts(row.rule));
  limiter.send(packet);
  EXPECT_EQ(limiter.send(packet), row.second_verdict);
  EXPECT_EQ(packets_in(limiter.counts(row.rule)) - before, 2) << "counted under " << row.rule;
}

void expect_cases_from_new_clients(const Harness& limiter, const std::vector<Case>& table) {
  std::uint32_t clients = 0;
  for (const Family family : kFamilies) {
    SCOPED_TRACE(name_of(family));
    for (const Case& row : table) {
      if (row.only.value_or(family) == family)
        expect_case(limiter, row, row.packet.from(client(family, ++clients)));
    }
  }
}

class Match : public HookTest {};
RLBPF_ON_BOTH_HOOKS(Match);

constexpr std::string_view kServices = R"(
packets:
  - {name: opening, match: {protocol: tcp, ports: [443], syn: true}, rate: 1/h}
  - {name: web, match: {protocol: tcp, ports: [80, 443, 8000-8099]}, rate: 1/h}
  - {name: dns, match: {protocol: udp, ports: [53]}, rate: 1/h}
  - {name: edges, match: {ports: [1, 65535]}, rate: 1/h}
  - {name: ping, match: {protocol: icmp}, rate: 1/h}
  - {name: tunnel, match: {protocol: gre}, rate: 1/h}
)";

TEST_P(Match, ByProtocolAndPort) {
  expect_cases_from_new_clients(
      Harness(hook(), kServices),
      {
          {"UDP to a listed port", Packet::udp(53), "dns", drop},
          {"UDP to the next port", Packet::udp(54), "unmatched", pass},
          {"UDP to the port with its bytes swapped", Packet::udp(53 << 8), "unmatched", pass},
          {"UDP from a listed port", Packet::udp(40000).from_port(53), "unmatched", pass},
          {"UDP to a TCP rule's port", Packet::udp(80), "unmatched", pass},
          {"TCP to a listed port", Packet::tcp(80, TH_ACK), "web", drop},
          {"TCP to a UDP rule's port", Packet::tcp(53, TH_ACK), "unmatched", pass},
          {"just below a range", Packet::tcp(7999, TH_ACK), "unmatched", pass},
          {"the first of a range", Packet::tcp(8000, TH_ACK), "web", drop},
          {"the last of a range", Packet::tcp(8099, TH_ACK), "web", drop},
          {"just above a range", Packet::tcp(8100, TH_ACK), "unmatched", pass},
          {"SYN, by the first of two rules that match", Packet::tcp(443, TH_SYN), "opening", drop},
          {"SYN-ACK opens nothing", Packet::tcp(443, TH_SYN | TH_ACK), "web", drop},
          {"SYN under a rule that ignores flags", Packet::tcp(80, TH_SYN), "web", drop},
          {"ports alone match TCP", Packet::tcp(1, TH_ACK), "edges", drop},
          {"ports alone match UDP", Packet::udp(65535), "edges", drop},
          {"ports alone match SCTP", Packet::sctp(65535), "edges", drop},
          {"ICMP echo", Packet::icmp(ICMP_ECHO), "ping", drop, Family::v4},
          {"ICMPv6 echo", Packet::icmp(ICMP6_ECHO_REQUEST), "ping", drop, Family::v6},
          {"a protocol without ports", Packet::of_protocol(IPPROTO_GRE), "tunnel", drop},
          {"a protocol that no rule names", Packet::of_protocol(IPPROTO_ESP), "unmatched", pass},
      });
}

TEST_P(Match, BehindOtherHeaders) {
  const Packet dns = Packet::udp(53);
  const Packet other = Packet::udp(54);
  const auto behind_extensions = [](const Packet& packet) {
    return packet.with_extension_header(IPPROTO_HOPOPTS)
        .with_extension_header(IPPROTO_ROUTING)
        .with_extension_header(IPPROTO_AH)
        .with_extension_header(IPPROTO_DSTOPTS);
  };
  expect_cases_from_new_clients(
      Harness(hook(), kServices),
      {
          {"802.1Q", dns.tagged(ETH_P_8021Q), "dns", drop},
          {"802.1Q, another port", other.tagged(ETH_P_8021Q), "unmatched", pass},
          {"QinQ", dns.tagged(ETH_P_8021AD).tagged(ETH_P_8021Q), "dns", drop},
          {"no Ethernet header", dns.without_ethernet(), "dns", drop},
          {"no Ethernet header, another port", other.without_ethernet(), "unmatched", pass},
          {"no Ethernet header, no ports", Packet::of_protocol(IPPROTO_GRE).without_ethernet(), "tunnel",
           drop},
          {"not IP", dns.with_ether_type(ETH_P_LLDP), "unmatched", pass},
          {"IPv4 options", dns.with_ipv4_options(10), "dns", drop, Family::v4},
          {"IPv4 options, another port", other.with_ipv4_options(1), "unmatched", pass, Family::v4},
          {"extension headers", behind_extensions(dns), "dns", drop, Family::v6},
          {"extension headers, another port", behind_extensions(other), "unmatched", pass, Family::v6},
          {"a first fragment", dns.fragment(1, 0), "dns", drop},
          {"a first fragment, another port", other.fragment(1, 0), "unmatched", pass},
          {"a later fragment alone, whose data is no port", other.fragment(1, 1480), "dns", drop},
          {"cut off before its ports", other.cut_by(7), "dns", drop},
      });
}

TEST_P(Match, LaterFragmentsFollowTheFirst) {
  const Harness limiter(hook(), kServices);
  for (const Family family : kFamilies) {
    SCOPED_TRACE(name_of(family));
    const Packet limited = Packet::udp(53).from(client(family, 1));
    const Packet unlimited = Packet::udp(54).from(client(family, 1));
    EXPECT_EQ(limiter.send(limited.fragment(1, 0)), pass);
    EXPECT_EQ(limiter.send(unlimited.fragment(1, 1480)), drop);
    EXPECT_EQ(limiter.send(unlimited.fragment(2, 0)), pass);
    EXPECT_EQ(limiter.send(limited.fragment(2, 1480)), pass);
  }
}

TEST_P(Match, WhatIsUnreadableFallsUnderTheStrictestRuleThatItMightMatch) {
  constexpr std::string_view kPolicy = R"(
packets:
  - {name: ssh, match: {protocol: tcp, ports: [22]}, mode: "off"}
  - {name: trial, match: {ports: [7]}, rate: 1/h, mode: detect}
  - {name: media, match: {protocol: udp, ports: [443]}, rate: 1000/s}
  - {name: dns, match: {protocol: udp, ports: [53]}, rate: 1/m}
  - {name: udp, match: {protocol: udp}, rate: 100/s}
  - {name: opening, match: {protocol: tcp, syn: true}, rate: 1/h}
  - {name: rest, rate: 2/h, burst: 1}
)";
  const Packet syn = Packet::tcp(80, TH_SYN);
  Packet buried = syn;
  Packet stacked = syn;
  for (int i = 0; i < 9; ++i) {
    buried = buried.with_extension_header(IPPROTO_DSTOPTS);
    stacked = stacked.tagged(ETH_P_8021Q);
  }
  expect_cases_from_new_clients(
      Harness(hook(), kPolicy),
      {
          {"too many extension headers", buried, "opening", drop, Family::v6},
          {"too many VLAN tags", stacked, "opening", drop, Family::v4},
          {"a later fragment alone, which cannot get past the rule for all UDP",
           Packet::udp(53).fragment(1, 8), "dns", drop},
          {"a first fragment without TCP's flags", syn.fragment(1, 0).cut_by(12), "opening", drop},
          {"padding in the place of TCP's flags", Packet::tcp(80, 0).fragment(1, 0).ending_after(8),
           "opening", drop},
          {"a first fragment with TCP's flags", Packet::tcp(80, TH_ACK).fragment(1, 0).ending_after(16),
           "rest", drop},
      });
}

TEST_P(Match, ControlMessagesAreNoUnlimitedHole) {
  constexpr std::uint32_t kBurst = 2000;
  const Harness limiter(hook(), "packets: [{name: all, rate: 1/h}]");
  EXPECT_EQ(limiter.passed_of(kBurst + 100, Packet::arp()), kBurst);
  std::uint64_t passed = 0;
  for (std::uint32_t number = 0; number < kBurst + 100; ++number) {
    passed += limiter.passed_of(1, Packet::icmp(ICMP6_PACKET_TOO_BIG).from(within_one_client(number)));
  }
  EXPECT_EQ(passed, kBurst);

  const Packet solicitation = Packet::icmp(ND_NEIGHBOR_SOLICIT).with_hop_limit(255);
  EXPECT_EQ(limiter.passed_of(kBurst + 100, solicitation.from("fe80::1")), kBurst);
  EXPECT_EQ(limiter.send(solicitation.from("fe80::2")), pass);
}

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

TEST_P(Match, ControlMessagesEscapeACatchAllRule) {
  const Packet solicitation = Packet::icmp(ND_NEIGHBOR_SOLICIT);
  expect_cases_from_new_clients(
      Harness(hook(), "packets: [{name: all, rate: 1/h}]"),
      {
          {"UDP", Packet::udp(9), "all", drop},
          {"ARP", Packet::arp(), "neighbours", pass, Family::v4},
          {"fragmentation needed", Packet::icmp(ICMP_DEST_UNREACH, ICMP_FRAG_NEEDED), "path_mtu", pass,
           Family::v4},
          {"port unreachable", Packet::icmp(ICMP_DEST_UNREACH, ICMP_PORT_UNREACH), "all", drop, Family::v4},
          {"packet too big", Packet::icmp(ICMP6_PACKET_TOO_BIG), "path_mtu", pass, Family::v6},
          {"a solicitation from the link", solicitation.with_hop_limit(255), "neighbours", pass, Family::v6},
          {"a solicitation that was routed", solicitation.with_hop_limit(254), "all", drop, Family::v6},
      });
}

TEST_P(Match, BySource) {
  constexpr std::string_view kPolicy = R"(
allow: [192.0.2.128/25, "2001:db8:0:8000::/49"]
deny: [192.0.2.0/24, 192.0.2.200, "2001:db8::/48"]
packets:
  - {name: partners, match: {sources: [203.0.113.0/24, "2001:db8:7::/48"]}, rate: 1/h}
  - {name: all, rate: 1/h}
)";
  const Harness limiter(hook(), kPolicy, {.exempt = {Prefix::parse("10.9.9.9").value()}});
  const auto from = [](std::string_view source) { return Packet::udp(9).from(source); };
  const std::vector<Case> table{
      {"just below a denied range", from("192.0.1.255"), "all", drop},
      {"the first denied address", from("192.0.2.0"), "deny", drop},
      {"allowed within denied", from("192.0.2.128"), "allow", pass},
      {"denied within allowed", from("192.0.2.200"), "deny", drop},
      {"just above the lists", from("192.0.3.0"), "all", drop},
      {"among a rule's sources", from("203.0.113.9"), "partners", drop},
      {"exempted by the daemon", from("10.9.9.9"), "allow", pass},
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
