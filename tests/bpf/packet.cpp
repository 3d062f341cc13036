#include "packet.hpp"

#include <net/ethernet.h>
#include <netinet/in.h>
#include <netinet/ip.h>

namespace rlbpf::test {
namespace {

using Bytes = std::vector<std::uint8_t>;

constexpr std::uint32_t kHostV4 = 0xc6336401;         // 198.51.100.1
constexpr Address kHostV6{0x20010db8ffff0000ULL, 1};  // 2001:db8:ffff::1
constexpr std::uint64_t kHostMac = 0x020000000001;
constexpr std::uint64_t kSenderMac = 0x020000000002;

struct Field {
  std::size_t bytes;
  std::uint64_t value;
};

// In network order.
void append(Bytes& out, std::initializer_list<Field> fields) {
  for (const Field& field : fields) {
    for (std::size_t left = field.bytes; left > 0; --left) out.push_back(field.value >> (8 * (left - 1)));
  }
}

void append(Bytes& out, const Bytes& more) { out.insert(out.end(), more.begin(), more.end()); }

}  // namespace

Address client(Family family, std::uint32_t number) {
  return family == Family::v4 ? Address::from_v4((10U << 24) + number) : Address{0xfd00ULL << 48 | number, 1};
}

Address within_one_client(std::uint32_t number) { return {client(Family::v6, 0).high, number}; }

Packet Packet::of_protocol(std::uint8_t protocol) { return Packet().with(&Packet::protocol_, protocol); }
Packet Packet::udp(std::uint16_t port) { return of_protocol(IPPROTO_UDP).with(&Packet::port_, port); }
Packet Packet::sctp(std::uint16_t port) { return of_protocol(IPPROTO_SCTP).with(&Packet::port_, port); }
Packet Packet::arp() { return Packet().with_ether_type(ETH_P_ARP); }

Packet Packet::tcp(std::uint16_t port, std::uint8_t flags) {
  return of_protocol(IPPROTO_TCP).with(&Packet::port_, port).with(&Packet::tcp_flags_, flags);
}

Packet Packet::icmp(std::uint8_t type, std::uint8_t code) {
  return of_protocol(IPPROTO_ICMP).with(&Packet::icmp_type_, type).with(&Packet::icmp_code_, code);
}

Packet Packet::from(Address source) const { return with(&Packet::source_, source); }
Packet Packet::from(std::string_view source) const { return from(Address::parse(source).value()); }
Packet Packet::from_port(std::uint16_t port) const { return with(&Packet::source_port_, port); }
Packet Packet::with_hop_limit(std::uint8_t hops) const { return with(&Packet::hop_limit_, hops); }
Packet Packet::with_payload(std::size_t bytes) const { return with(&Packet::payload_bytes_, bytes); }
Packet Packet::with_ether_type(std::uint16_t type) const { return with(&Packet::ether_type_, type); }
Packet Packet::in_pppoe(std::size_t protocol_bytes) const {
  return with(&Packet::ppp_protocol_bytes_, protocol_bytes);
}
Packet Packet::without_ethernet() const { return with(&Packet::framing_, Framing::bare_ip); }
Packet Packet::with_ipv4_options(std::size_t words) const { return with(&Packet::option_words_, words); }
Packet Packet::cut_by(std::size_t bytes) const { return with(&Packet::cut_bytes_, bytes); }

Packet Packet::ending_after(std::size_t transport_bytes) const {
  return with(&Packet::claimed_bytes_, transport_bytes);
}

Packet Packet::fragment(std::uint16_t id, std::uint16_t offset) const {
  return with(&Packet::fragment_, Fragment{id, offset});
}

Packet Packet::merged_from_segments_of(std::uint32_t payload_bytes) const {
  return with(&Packet::segment_size_, payload_bytes);
}

Packet Packet::tagged(std::uint16_t tag_type) const {
  Packet changed = *this;
  changed.tags_.push_back(tag_type);
  return changed;
}

Packet Packet::with_extension_header(std::uint8_t type) const {
  Packet changed = *this;
  changed.extension_headers_.push_back(type);
  return changed;
}

Frame Packet::frame() const {
  Bytes bytes = framing_ == Framing::ethernet ? ethernet_header() : Bytes();
  if (ether_type_ == ETH_P_ARP) {
    append(bytes, arp_request());
  } else {
    const Bytes carried = transport();
    const std::size_t claimed = claimed_bytes_.value_or(carried.size());
    append(bytes, source_.is_v4() ? ipv4_header(claimed) : ipv6_headers(claimed));
    append(bytes, carried);
  }
  bytes.resize(bytes.size() - cut_bytes_);
  return {bytes, framing_, segment_size_};
}

std::uint8_t Packet::protocol() const {
  if (protocol_ == IPPROTO_ICMP && !source_.is_v4()) return IPPROTO_ICMPV6;
  return protocol_;
}

Bytes Packet::ethernet_header() const {
  constexpr std::uint16_t kVlan = 7;
  Bytes out;
  append(out, {{6, kHostMac}, {6, kSenderMac}});
  for (const std::uint16_t tag_type : tags_) append(out, {{2, tag_type}, {2, kVlan}});
  if (ppp_protocol_bytes_ != 0) {
    // The session's length is left at zero, as the programs do not read it.
    append(out, {{2, ETH_P_PPP_SES}, {1, 0x11}, {1, 0}, {2, 1}, {2, 0}});
    append(out, {{ppp_protocol_bytes_, ether_type_.value_or(source_.is_v4() ? 0x21 : 0x57)}});
    return out;
  }
  append(out, {{2, ether_type_.value_or(source_.is_v4() ? ETH_P_IP : ETH_P_IPV6)}});
  return out;
}

Bytes Packet::arp_request() const {
  constexpr std::uint16_t kEthernet = 1;
  constexpr std::uint16_t kRequest = 1;
  Bytes out;
  append(out, {{2, kEthernet}, {2, ETH_P_IP}, {1, ETH_ALEN}, {1, sizeof kHostV4}, {2, kRequest}});
  append(out, {{6, kSenderMac}, {4, source_.v4()}, {6, 0}, {4, kHostV4}});
  return out;
}

Bytes Packet::ipv4_header(std::size_t transport_bytes) const {
  const std::size_t words = 5 + option_words_;
  const std::uint16_t id = fragment_ ? fragment_->id : 0;
  const std::uint16_t fragment_field = fragment_ ? IP_MF | fragment_->offset / 8 : IP_DF;
  Bytes out;
  append(out, {{1, 4 << 4 | words}, {1, 0}, {2, words * 4 + transport_bytes}});
  append(out, {{2, id}, {2, fragment_field}});
  append(out, {{1, hop_limit_}, {1, protocol()}, {2, 0}});
  append(out, {{4, source_.v4()}, {4, kHostV4}});
  out.resize(words * 4, IPOPT_NOP);
  return out;
}

Bytes Packet::ipv6_headers(std::size_t transport_bytes) const {
  constexpr std::uint64_t kMoreFragments = 1;
  Bytes chain = extension_headers_;
  if (fragment_) chain.push_back(IPPROTO_FRAGMENT);
  chain.push_back(protocol());
  Bytes extensions;
  for (std::size_t i = 0; i + 1 < chain.size(); ++i) {
    const std::uint8_t next = chain[i + 1];
    if (chain[i] == IPPROTO_FRAGMENT) {
      append(extensions, {{1, next}, {1, 0}, {2, fragment_->offset | kMoreFragments}, {4, fragment_->id}});
    } else {
      // 16 bytes, which the authentication header counts in a unit of its own.
      append(extensions, {{1, next}, {1, chain[i] == IPPROTO_AH ? 2U : 1U}, {6, 0}, {8, 0}});
    }
  }
  Bytes out;
  append(out, {{4, 6 << 28}, {2, extensions.size() + transport_bytes}, {1, chain.front()}, {1, hop_limit_}});
  append(out, {{8, source_.high}, {8, source_.low}, {8, kHostV6.high}, {8, kHostV6.low}});
  append(out, extensions);
  return out;
}

Bytes Packet::transport() const {
  constexpr std::uint8_t kTcpHeaderWords = 5;
  Bytes out;
  switch (protocol_) {
    case IPPROTO_TCP:
      append(out,
             {{2, source_port_}, {2, port_}, {8, 0}, {1, kTcpHeaderWords << 4}, {1, tcp_flags_}, {6, 0}});
      break;
    case IPPROTO_UDP: append(out, {{2, source_port_}, {2, port_}, {2, 8 + payload_bytes_}, {2, 0}}); break;
    case IPPROTO_SCTP: append(out, {{2, source_port_}, {2, port_}, {8, 0}}); break;
    case IPPROTO_ICMP: append(out, {{1, icmp_type_}, {1, icmp_code_}, {6, 0}}); break;
    default: append(out, {{8, 0}});
  }
  out.resize(out.size() + payload_bytes_);
  return out;
}

}  // namespace rlbpf::test
