#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "base/address.hpp"
#include "kernel/program.hpp"

namespace rlbpf::test {

enum class Family { v4, v6 };

// A different client for each number, under the default prefix lengths.
Address client(Family family, std::uint32_t number);
// A different IPv6 address for each number, all in one /64.
Address within_one_client(std::uint32_t number);

// A frame as the hooks receive it. Checksums are left at zero, as the programs read none.
struct Frame {
  std::vector<std::uint8_t> bytes;
  Framing framing = Framing::ethernet;
  std::uint32_t segment_size = 0;  // of a merged packet
};

// Describes a packet, whose source decides its IP version. Each step returns a changed copy:
//   Packet::tcp(443, TH_SYN).from("2001:db8::1").tagged(ETH_P_8021Q)
class Packet {
 public:
  static Packet udp(std::uint16_t port);
  static Packet tcp(std::uint16_t port, std::uint8_t flags);
  static Packet sctp(std::uint16_t port);
  // ICMP or ICMPv6, as suits the source.
  static Packet icmp(std::uint8_t type, std::uint8_t code = 0);
  static Packet of_protocol(std::uint8_t protocol);
  static Packet arp();

  Packet from(Address source) const;
  Packet from(std::string_view source) const;
  Packet from_port(std::uint16_t port) const;
  Packet with_hop_limit(std::uint8_t hops) const;
  Packet with_payload(std::size_t bytes) const;
  // Adds a VLAN tag inside those already there.
  Packet tagged(std::uint16_t tag_type) const;
  Packet with_ether_type(std::uint16_t type) const;
  // In a PPPoE session, inside any tags. PPP's protocol field has 2 bytes, or 1 if it is compressed.
  Packet in_pppoe(std::size_t protocol_bytes = 2) const;
  Packet without_ethernet() const;
  Packet with_ipv4_options(std::size_t words) const;
  Packet with_extension_header(std::uint8_t type) const;
  // Past offset 0, what looks like the transport header is only data.
  Packet fragment(std::uint16_t id, std::uint16_t offset) const;
  // Shortens the frame and leaves the IP header's length as it was.
  Packet cut_by(std::size_t bytes) const;
  // Ends the IP packet this far into the transport header. The rest stays in the frame, as padding does.
  Packet ending_after(std::size_t transport_bytes) const;
  // As GRO hands it to TC.
  Packet merged_from_segments_of(std::uint32_t payload_bytes) const;

  Frame frame() const;

 private:
  using Bytes = std::vector<std::uint8_t>;

  struct Fragment {
    std::uint16_t id = 0;
    std::uint16_t offset = 0;
  };

  template <typename Member, typename Value>
  Packet with(Member Packet::* member, const Value& value) const {
    Packet changed = *this;
    changed.*member = value;
    return changed;
  }

  std::uint8_t protocol() const;
  Bytes ethernet_header() const;
  Bytes arp_request() const;
  Bytes ipv4_header(std::size_t transport_bytes) const;
  Bytes ipv6_headers(std::size_t transport_bytes) const;
  Bytes transport() const;

  Framing framing_ = Framing::ethernet;
  std::vector<std::uint16_t> tags_;
  std::optional<std::uint16_t> ether_type_;
  std::size_t ppp_protocol_bytes_ = 0;
  Address source_ = client(Family::v4, 0);
  std::uint8_t hop_limit_ = 64;
  std::size_t option_words_ = 0;
  Bytes extension_headers_;
  std::optional<Fragment> fragment_;
  std::uint8_t protocol_ = 0;
  std::uint16_t source_port_ = 40000;
  std::uint16_t port_ = 0;
  std::uint8_t tcp_flags_ = 0;
  std::uint8_t icmp_type_ = 0;
  std::uint8_t icmp_code_ = 0;
  std::size_t payload_bytes_ = 0;
  std::size_t cut_bytes_ = 0;
  std::optional<std::size_t> claimed_bytes_;
  std::uint32_t segment_size_ = 0;
};

}  // namespace rlbpf::test
