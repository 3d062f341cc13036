#include "control/frame_summary.hpp"

#include <net/ethernet.h>
#include <netinet/in.h>

#include <algorithm>
#include <array>
#include <string_view>

#include "base/address.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

// Bytes that anyone may have sent. What lies past their end reads as 0.
struct FrameBytes {
  std::string_view bytes;

  unsigned byte(std::size_t at) const { return at < bytes.size() ? static_cast<std::uint8_t>(bytes[at]) : 0; }
  unsigned word(std::size_t at) const { return at + 1 < bytes.size() ? byte(at) << 8 | byte(at + 1) : 0; }
  FrameBytes from(std::size_t at) const { return {bytes.substr(std::min(at, bytes.size()))}; }
  std::string address(std::size_t at, std::size_t size) const {
    return at + size <= bytes.size() ? Address::from_bytes(&bytes[at], size).to_string() : "";
  }
};

std::string ip_protocol_name(unsigned protocol) {
  switch (protocol) {
    case IPPROTO_TCP: return "tcp";
    case IPPROTO_UDP: return "udp";
    case IPPROTO_SCTP: return "sctp";
    case IPPROTO_ICMP: return "icmp";
    case IPPROTO_ICMPV6: return "icmpv6";
    default: return std::to_string(protocol);
  }
}

// `header` is empty for a later fragment.
void summarise_transport(unsigned protocol, FrameBytes header, v1::CapturedPacket& packet) {
  constexpr std::array kFlags{"FIN", "SYN", "RST", "PSH", "ACK", "URG", "ECE", "CWR"};
  packet.set_protocol(ip_protocol_name(protocol));
  if (protocol != IPPROTO_TCP && protocol != IPPROTO_UDP && protocol != IPPROTO_SCTP) return;
  packet.set_source_port(header.word(0));
  packet.set_destination_port(header.word(2));
  std::vector<std::string> flags;
  for (std::size_t bit = 0; protocol == IPPROTO_TCP && bit < kFlags.size(); ++bit) {
    if ((header.byte(13) >> bit & 1) != 0) flags.emplace_back(kFlags[bit]);
  }
  packet.set_tcp_flags(join(flags, ","));
}

void summarise_ipv4(FrameBytes ip, v1::CapturedPacket& packet) {
  packet.set_destination(ip.address(16, 4));
  const bool is_later_fragment = (ip.word(6) & 0x1fff) != 0;
  summarise_transport(ip.byte(9), is_later_fragment ? FrameBytes() : ip.from((ip.byte(0) & 15) * 4), packet);
}

void summarise_ipv6(FrameBytes ip, v1::CapturedPacket& packet) {
  packet.set_destination(ip.address(24, 16));
  unsigned protocol = ip.byte(6);
  FrameBytes rest = ip.from(40);
  while (!rest.bytes.empty()) {
    std::size_t size = 0;
    if (protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING || protocol == IPPROTO_DSTOPTS) {
      size = (rest.byte(1) + 1) * 8;
    } else if (protocol == IPPROTO_AH) {
      size = (rest.byte(1) + 2) * 4;
    } else if (protocol == IPPROTO_FRAGMENT) {
      size = (rest.word(2) & 0xfff8) != 0 ? rest.bytes.size() : 8;
    } else {
      break;
    }
    protocol = rest.byte(0);
    rest = rest.from(size);
  }
  summarise_transport(protocol, rest, packet);
}

}  // namespace

void summarise_frame(v1::CapturedPacket& packet) {
  FrameBytes rest{packet.data()};
  if (rest.bytes.empty()) return;
  unsigned type = rest.byte(0) >> 4 == 6 ? ETH_P_IPV6 : ETH_P_IP;
  if (packet.link_type() == kLinkTypeEthernet) {
    rest = rest.from(2 * ETH_ALEN);
    while (rest.word(0) == ETH_P_8021Q || rest.word(0) == ETH_P_8021AD) rest = rest.from(4);
    type = rest.word(0);
    rest = rest.from(2);
  }
  if (type == ETH_P_IP) summarise_ipv4(rest, packet);
  if (type == ETH_P_IPV6) summarise_ipv6(rest, packet);
  if (type == ETH_P_ARP) {
    packet.set_protocol("arp");
    packet.set_destination(rest.address(24, 4));
  }
}

}  // namespace rlbpf
