// Every shape of packet, and the rule that it falls under.
#include <net/ethernet.h>
#include <netinet/icmp6.h>
#include <netinet/in.h>
#include <netinet/ip_icmp.h>
#include <netinet/tcp.h>

#include <bit>

#include "cases.hpp"
#include "cpus.hpp"

namespace rlbpf::test {
namespace {

using enum Verdict;

class PacketTable : public HookTest {};
RLBPF_ON_BOTH_HOOKS(PacketTable);

constexpr std::string_view kCatchAll = "packets: [{name: all, rate: 1/h}]";
constexpr std::string_view kServices = R"(
packets:
  - {name: opening, match: {protocol: tcp, ports: [443], syn: true}, rate: 1/h}
  - {name: web, match: {protocol: tcp, ports: [80, 443, 8000-8099]}, rate: 1/h}
  - {name: dns, match: {protocol: udp, ports: [53]}, rate: 1/h}
  - {name: edges, match: {ports: [1, 65535]}, rate: 1/h}
  - {name: ping, match: {protocol: icmp}, rate: 1/h}
  - {name: tunnel, match: {protocol: gre}, rate: 1/h}
)";

TEST_P(PacketTable, ByProtocolAndPort) {
  expect_cases_from_new_clients(
      Harness::shared(hook(), kServices),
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

TEST_P(PacketTable, BehindOtherHeaders) {
  const Packet dns = Packet::udp(53);
  const Packet other = Packet::udp(54);
  const auto behind_extensions = [](const Packet& packet) {
    return packet.with_extension_header(IPPROTO_HOPOPTS)
        .with_extension_header(IPPROTO_ROUTING)
        .with_extension_header(IPPROTO_AH)
        .with_extension_header(IPPROTO_DSTOPTS);
  };
  expect_cases_from_new_clients(
      Harness::shared(hook(), kServices),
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
          {"QinQ, another port", other.tagged(ETH_P_8021AD).tagged(ETH_P_8021Q), "unmatched", pass},
          {"QinQ, options and a fragment",
           dns.tagged(ETH_P_8021AD).tagged(ETH_P_8021Q).with_ipv4_options(2).fragment(1, 0), "dns", drop},
          {"no Ethernet header, options or extension headers",
           behind_extensions(dns).with_ipv4_options(3).without_ethernet(), "dns", drop},
          {"no Ethernet header, a later fragment", other.fragment(1, 8).without_ethernet(), "dns", drop},
          {"a first fragment behind extension headers", behind_extensions(other).fragment(1, 0), "unmatched",
           pass, Family::v6},
          {"cut off in an extension header", behind_extensions(other).cut_by(8 + 12), "opening", drop,
           Family::v6},
          {"cut off in IPv4 options", other.with_ipv4_options(10).cut_by(8 + 20), "dns", drop, Family::v4},
          {"cut off in a tagged IP header, so without a source",
           dns.tagged(ETH_P_8021Q).tagged(ETH_P_8021Q).cut_by(8 + 2), "unmatched", pass},
          {"cut off before TCP's flags", Packet::tcp(9, TH_ACK).cut_by(10), "opening", drop},
          {"above the usual MTU", dns.with_payload(3000), "dns", drop},
          {"above the usual MTU, another port", other.with_payload(3000), "unmatched", pass},
          {"cut off before its ports", other.cut_by(7), "dns", drop},
      });
}

TEST_P(PacketTable, InAPppoeSession) {
  constexpr std::uint16_t kLinkControl = 0xc021;
  const Packet dns = Packet::udp(53).in_pppoe();
  expect_cases_from_new_clients(
      Harness::shared(hook(), kServices),
      {
          {"UDP", dns, "dns", drop},
          {"UDP from another client", dns, "dns", drop},
          {"another port", Packet::udp(54).in_pppoe(), "unmatched", pass},
          {"a SYN", Packet::tcp(443, TH_SYN).in_pppoe(), "opening", drop},
          {"under a tag", dns.tagged(ETH_P_8021Q), "dns", drop},
          {"under QinQ", dns.tagged(ETH_P_8021AD).tagged(ETH_P_8021Q), "dns", drop},
          {"a compressed protocol field", dns.in_pppoe(1), "dns", drop},
          {"PPP's own messages", dns.with_ether_type(kLinkControl), "unmatched", pass},
          {"discovery", Packet::udp(53).with_ether_type(ETH_P_PPP_DISC), "unmatched", pass},
      });
  const Harness& limiter = Harness::shared(hook(), kServices);
  const std::uint64_t before = limiter.counts("dns").passed.bytes;
  EXPECT_EQ(limiter.send(dns.from("192.0.2.1")), pass);
  EXPECT_EQ(limiter.counts("dns").passed.bytes - before, 20 + 8) << "from the IP header on";
  EXPECT_EQ(limiter.send(Packet::udp(53).from("192.0.2.1")), drop);
}

TEST_P(PacketTable, DhcpAnswersEscapeADenyList) {
  const Pinned pinned;
  const Harness& limiter = Harness::shared(hook(), "deny: [0.0.0.0/0, '::/0']");
  const Packet offer = Packet::udp(68).from_port(67).from("10.0.0.1");
  const Packet advertise = Packet::udp(546).from_port(547).from("fe80::1");
  const std::vector<Case> table{
      {"an offer", offer, "neighbours", pass},
      {"an offer behind a tag", offer.tagged(ETH_P_8021Q), "neighbours", pass},
      {"from another port", offer.from_port(68), "deny", drop},
      {"to another port", Packet::udp(67).from_port(67), "deny", drop},
      {"TCP", Packet::tcp(68, TH_ACK).from_port(67).tagged(ETH_P_8021Q), "deny", drop},
      {"a fragment", offer.fragment(1, 0), "deny", drop},
      {"IPv4's ports in IPv6", offer.from("fe80::1"), "deny", drop},
      {"an advertisement", advertise, "neighbours", pass},
      {"from another port, IPv6", advertise.from_port(546), "deny", drop},
      {"from beyond the link", advertise.from("2001:db8::1"), "deny", drop},
  };
  for (const Case& row : table) expect_case(limiter, row, row.packet);
  EXPECT_EQ(limiter.passed_of(2100, offer.from("10.0.0.2")), 2000);
}

TEST_P(PacketTable, ByInterface) {
  // A test run arrives on loopback.
  constexpr std::string_view kPolicy = R"(
packets:
  - {name: elsewhere, match: {interfaces: [absent0]}, rate: 1/h}
  - {name: dns, match: {ports: [53], interfaces: [absent0, lo]}, rate: 1/h}
  - {name: tcp, match: {protocol: tcp, interfaces: lo}, rate: 1/h}
  - {name: anywhere, match: {ports: [54]}, rate: 1/h}
)";
  expect_cases_from_new_clients(
      Harness::shared(hook(), kPolicy),
      {
          {"one of a rule's interfaces", Packet::udp(53), "dns", drop},
          {"a second rule for that interface", Packet::tcp(9, TH_ACK), "tcp", drop},
          {"a rule for any", Packet::udp(54), "anywhere", drop},
          {"only another interface's rule", Packet::udp(9), "unmatched", pass},
          {"behind a tag", Packet::udp(53).tagged(ETH_P_8021Q), "dns", drop},
          {"behind a tag, another port", Packet::udp(9).tagged(ETH_P_8021Q), "unmatched", pass},
          {"a later fragment alone", Packet::udp(9).fragment(1, 1480), "dns", drop},
          {"ARP", Packet::arp(), "unmatched", pass, Family::v4},
      });
}

TEST_P(PacketTable, LaterFragmentsFollowTheFirst) {
  const Harness& limiter = Harness::shared(hook(), kServices);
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

TEST_P(PacketTable, WhatIsUnreadableFallsUnderTheStrictestRuleThatItMightMatch) {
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
      Harness::shared(hook(), kPolicy),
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

TEST_P(PacketTable, ControlMessagesEscapeACatchAllRule) {
  const Packet solicitation = Packet::icmp(ND_NEIGHBOR_SOLICIT);
  expect_cases_from_new_clients(
      Harness::shared(hook(), kCatchAll),
      {
          {"UDP", Packet::udp(9), "all", drop},
          {"ARP behind a tag", Packet::arp().tagged(ETH_P_8021Q), "neighbours", pass, Family::v4},
          {"a router advertisement", Packet::icmp(ND_ROUTER_ADVERT).with_hop_limit(255), "neighbours", pass,
           Family::v6},
          {"a neighbour advertisement", Packet::icmp(ND_NEIGHBOR_ADVERT).with_hop_limit(255), "neighbours",
           pass, Family::v6},
          {"a listener query",
           Packet::icmp(MLD_LISTENER_QUERY).with_hop_limit(1).with_extension_header(IPPROTO_HOPOPTS),
           "neighbours", pass, Family::v6},
          {"a fragmented solicitation", solicitation.with_hop_limit(255).fragment(1, 0), "all", drop,
           Family::v6},
          {"ARP", Packet::arp(), "neighbours", pass, Family::v4},
          {"fragmentation needed", Packet::icmp(ICMP_DEST_UNREACH, ICMP_FRAG_NEEDED), "path_mtu", pass,
           Family::v4},
          {"port unreachable", Packet::icmp(ICMP_DEST_UNREACH, ICMP_PORT_UNREACH), "all", drop, Family::v4},
          {"packet too big", Packet::icmp(ICMP6_PACKET_TOO_BIG), "path_mtu", pass, Family::v6},
          {"a solicitation from the link", solicitation.with_hop_limit(255), "neighbours", pass, Family::v6},
          {"a solicitation that was routed", solicitation.with_hop_limit(254), "all", drop, Family::v6},
      });
}

TEST_P(PacketTable, ControlMessagesAreNoUnlimitedHole) {
  constexpr std::uint32_t kBurst = 2000;
  // A loan would stay behind on a CPU that the thread leaves.
  const Pinned pinned;
  const Harness& limiter = Harness::shared(hook(), kCatchAll);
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

constexpr std::string_view kSizes = R"(
packets:
  - {name: segments, match: {ports: [1]}, rate: 1/m, burst: 10}
  - {name: shallow, match: {ports: [2]}, rate: 1/s, burst: 2}
  - {name: jumbo, match: {ports: [3]}, bandwidth: 8kbit/s, bandwidth_burst: 27000}
)";

class PacketTableMerged : public HookTest {};
INSTANTIATE_TEST_SUITE_P(, PacketTableMerged, testing::Values(Hook::tc), testing::PrintToStringParamName());

class PacketTableTunnel : public HookTest {};
INSTANTIATE_TEST_SUITE_P(, PacketTableTunnel, testing::Values(Hook::tc), testing::PrintToStringParamName());

// As a GRE device with no single remote hands it to TC.
Frame behind_outer_gre(const Packet& packet, Family family, std::uint8_t flags) {
  const std::uint16_t type = family == Family::v4 ? ETH_P_IP : ETH_P_IPV6;
  // A test run takes the packet's protocol from where an EtherType would be: the start of the outer source.
  Frame frame = Packet::of_protocol(IPPROTO_GRE)
                    .from(Address::from_v4(std::uint32_t{type} << 16))
                    .without_ethernet()
                    .cut_by(8)
                    .frame();
  frame.bytes.insert(frame.bytes.end(),
                     {flags, 0, static_cast<std::uint8_t>(type >> 8), static_cast<std::uint8_t>(type)});
  frame.bytes.resize(frame.bytes.size() + sizeof(std::uint32_t) * std::popcount(flags));
  const Frame inner = packet.without_ethernet().frame();
  frame.bytes.insert(frame.bytes.end(), inner.bytes.begin(), inner.bytes.end());
  return frame;
}

TEST_P(PacketTableTunnel, OuterGreHeadersAreSkipped) {
  const Harness& limiter = Harness::shared(hook(), kServices);
  for (const Family family : kFamilies) {
    // No options, a key, and a checksum with a key and a sequence number.
    for (const std::uint8_t flags : {0x00, 0x20, 0xb0}) {
      const Packet dns = Packet::udp(53).from(client(family, flags));
      EXPECT_EQ(limiter.send(behind_outer_gre(dns, family, flags)), pass);
      EXPECT_EQ(limiter.send(dns), drop) << name_of(family) << ", flags " << int{flags};
    }
  }
}

TEST_P(PacketTableMerged, PaysForEachSegment) {
  struct Row {
    const char* description;
    Packet packet;
    std::uint64_t header_bytes;
  };
  const Packet tcp = Packet::tcp(1, TH_ACK);
  const std::vector<Row> table{
      {"TCP", tcp.from(client(Family::v4, 1)), 20 + 20},
      {"TCP over IPv6", tcp.from(client(Family::v6, 1)), 40 + 20},
      {"UDP", Packet::udp(1).from(client(Family::v4, 2)), 20 + 8},
      {"behind a tag and options", tcp.from(client(Family::v4, 3)).tagged(ETH_P_8021Q).with_ipv4_options(1),
       24 + 20},
      {"no Ethernet header", tcp.from(client(Family::v4, 4)).without_ethernet(), 20 + 20},
  };
  const Harness& limiter = Harness::shared(hook(), kSizes);
  for (const Row& row : table) {
    SCOPED_TRACE(row.description);
    const rlbpf_tally before = limiter.counts("segments").passed;
    EXPECT_EQ(limiter.passed_of(5, row.packet.with_payload(1500).merged_from_segments_of(500)), 3);
    const rlbpf_tally after = limiter.counts("segments").passed;
    EXPECT_EQ(after.packets - before.packets, 9);
    EXPECT_EQ(after.bytes - before.bytes, 9 * (row.header_bytes + 500));
  }
}

TEST_P(PacketTableMerged, LargerThanTheBurstPassesOnDebt) {
  Harness& limiter = Harness::shared(hook(), kSizes);
  const Packet six_segments = Packet::tcp(2, TH_ACK).with_payload(3000).merged_from_segments_of(500);
  EXPECT_EQ(limiter.passed_of(3, six_segments), 1);
  limiter.advance(5 * kSecond);
  EXPECT_EQ(limiter.send(six_segments), drop);
  limiter.advance(kSecond);
  EXPECT_EQ(limiter.passed_of(3, six_segments), 1);
}

// A test run at TC takes no frame above a page.
class PacketTableJumbo : public HookTest {};
INSTANTIATE_TEST_SUITE_P(, PacketTableJumbo, testing::Values(Hook::xdp), testing::PrintToStringParamName());

TEST_P(PacketTableJumbo, PaysForAllItsBuffers) {
  const Harness& limiter = Harness::shared(hook(), kSizes);
  const std::uint64_t before = limiter.counts("jumbo").passed.bytes;
  EXPECT_EQ(limiter.passed_of(9, Packet::udp(3).with_payload(9000 - 20 - 8)), 3);
  EXPECT_EQ(limiter.passed_of(9, Packet::udp(3).from(client(Family::v6, 1)).with_payload(9000 - 40 - 8)), 3);
  EXPECT_EQ(limiter.counts("jumbo").passed.bytes - before, 2 * 27000);
}

}  // namespace
}  // namespace rlbpf::test
