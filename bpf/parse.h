// From the headers of a packet to its source, its size and the rules that could match it.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "maps.h"

enum hook { HOOK_XDP, HOOK_TC };

enum {
  MOST_VLAN_TAGS = 8,
  MOST_EXTENSION_HEADERS = 8,
  IPV4_MORE_FRAGMENTS = 0x2000,
  IPV4_FRAGMENT_OFFSET = 0x1fff,
  IPV6_FRAGMENT_OFFSET = 0xfff8,
  TCP_FLAGS_AT = 13,
  TCP_SYN = 0x02,
  TCP_RST = 0x04,
  TCP_ACK = 0x10,
  TRANSPORT_PEEK = 14,  // bytes up to and with TCP's flags
  ARP_SENDER_AT = 14,
  RESERVED_PROTOCOL = 255,  // matches the rules that name no protocol
};

// What the decision needs of a packet. `candidates` has a bit for each rule that its headers could match.
struct packet {
  struct rlbpf_address source;
  __u64 candidates;
  __u64 uncertain;  // the candidates that depend on a header which could not be read
  __u16 control;    // RLBPF_RULE_NEIGHBOURS, RLBPF_RULE_PATH_MTU or 0
  __u16 network;    // where the IP header is in the frame
  __u32 count;      // more than 1 if the kernel has merged packets
  __u32 bytes;      // from the IP header on, over all merged packets
  __u16 is_v6;
  __u16 port;  // the destination; 0 if there is none that can be read
};

// Where the transport header is, as far as the IP headers tell.
struct transport {
  __u64 datagram;  // a hash that a datagram's fragments share; 0 if it is whole
  __u32 network;   // where the IP header is
  __u32 offset;
  __u32 end;  // of the IP packet, by its own header
  __u8 protocol;
  bool protocol_known;
  bool later_fragment;
  __u8 hop_limit;
};

RLBPF_INLINE bool load(void* context, enum hook hook, __u32 offset, void* to, __u32 size) {
  return (hook == HOOK_XDP ? bpf_xdp_load_bytes(context, offset, to, size)
                           : bpf_skb_load_bytes(context, offset, to, size)) == 0;
}

RLBPF_INLINE void set_v4_mapped(struct rlbpf_address* mapped, __u32 address) {
  mapped->high = 0;
  mapped->low = bpf_cpu_to_be64(0xffff00000000ULL | bpf_ntohl(address));
}

RLBPF_INLINE void set_v4_source(struct packet* packet, __u32 address) {
  set_v4_mapped(&packet->source, address);
  packet->is_v6 = 0;
}

// In 64:ff9b::/96, under which a translator shows IPv4 clients to an IPv6 network (RFC 6052).
RLBPF_INLINE bool is_nat64(const struct packet* packet) {
  return packet->source.high == bpf_cpu_to_be64(0x0064ff9b00000000ULL) && (__u32)packet->source.low == 0;
}

// The packet as if its NAT64 client had sent it directly.
RLBPF_INLINE struct packet without_nat64(const struct packet* packet) {
  struct packet direct = *packet;
  set_v4_source(&direct, packet->source.low >> 32);
  return direct;
}

RLBPF_INLINE bool has_ports(__u8 protocol) {
  return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP;
}

RLBPF_INLINE __u16 port_of(const __u8* header) { return bpf_ntohs(*(const __u16*)(header + 2)); }

RLBPF_INLINE __u64 rules_for_service(__u8 protocol, const __u8* header) {
  __u64 port = port_of(header);
  // The verifier of Linux 6.1 knows no bounds after a byte swap.
  KEEP_IN_REGISTER(port);
  port &= 0xffff;
  return config.protocol_rules[protocol] & config.port_rules[port];
}

// `header` holds 4 bytes, or TRANSPORT_PEEK for TCP.
RLBPF_INLINE __u64 rules_for_ports(__u8 protocol, const __u8* header) {
  const bool opens = protocol == IPPROTO_TCP && (header[TCP_FLAGS_AT] & (TCP_SYN | TCP_ACK)) == TCP_SYN;
  return rules_for_service(protocol, header) & (opens ? config.syn_rules : config.not_syn_rules);
}

// The rules that count handshakes and may have met this packet's SYN, if it could be the ACK that ends one.
RLBPF_INLINE __u64 rules_for_handshake(const __u8* tcp_header) {
  if (!config.handshake_rules || (tcp_header[TCP_FLAGS_AT] & (TCP_SYN | TCP_ACK | TCP_RST)) != TCP_ACK)
    return 0;
  const __u64 rules = rules_for_service(IPPROTO_TCP, tcp_header) & config.syn_rules;
  return rules & config.handshake_rules ? rules : 0;
}

RLBPF_INLINE bool has_conditions(__u64 rules) {
  return config.conditional_rules && rules & config.conditional_rules;
}

// Global, so that it is verified once.
__noinline __u64 rules_for_interface(__u64 index) {
#pragma nounroll
  for (__u32 i = 0; i < RLBPF_MOST_CONDITIONS && i < config.interface_count; ++i) {
    if (config.interfaces[i].index == index) return ~config.interface_rules | config.interfaces[i].rules;
  }
  return ~config.interface_rules;
}

// The rules that do not ask for another device. Native XDP on a bond sees the member.
RLBPF_INLINE __u64 rules_for_arrival(void* context, enum hook hook) {
  return rules_for_interface(hook == HOOK_XDP ? ((const struct xdp_md*)context)->ingress_ifindex
                                              : ((const struct __sk_buff*)context)->ifindex);
}

enum { DHCP_SERVER = 67, DHCP_CLIENT = 68, DHCP_SERVER_V6 = 547, DHCP_CLIENT_V6 = 546 };

// In IPv6 a server or its relay answers from the link. Any other source could take a bucket for each address.
RLBPF_INLINE bool is_dhcp_answer(const struct packet* packet, const __u8* udp_header) {
  const __u16* ports = (const __u16*)udp_header;
  if (likely(ports[1] != (packet->is_v6 ? bpf_htons(DHCP_CLIENT_V6) : bpf_htons(DHCP_CLIENT)))) return false;
  if (!packet->is_v6) return ports[0] == bpf_htons(DHCP_SERVER);
  return ports[0] == bpf_htons(DHCP_SERVER_V6) && packet->source.high == bpf_cpu_to_be64(0xfe80ULL << 48);
}

// A merged packet counts as those that it was made of, each with its own headers.
RLBPF_INLINE void count_segments(const struct __sk_buff* skb, __u32 header_bytes, struct packet* packet) {
  const __u32 segment_size = skb->gso_size;
  if (likely(segment_size == 0) || packet->bytes <= header_bytes) return;
  // Virtual devices leave gso_segs at 0.
  packet->count = skb->gso_segs ?: (packet->bytes - header_bytes + segment_size - 1) / segment_size;
  packet->bytes += (packet->count - 1) * header_bytes;
}

RLBPF_INLINE __u32 transport_header_bytes(__u8 protocol, const __u8* header) {
  return protocol == IPPROTO_TCP ? (header[TCP_FLAGS_AT - 1] >> 4) * 4 : 8;
}

// Untagged, unfragmented TCP and UDP with no options, read in place.
RLBPF_INLINE bool parse_in_place(void* context, enum hook hook, bool has_ethernet, struct packet* packet) {
  const struct xdp_md* xdp = context;
  const struct __sk_buff* skb = context;
  const __u8* start = (const __u8*)(long)(hook == HOOK_XDP ? xdp->data : skb->data);
  const __u8* end = (const __u8*)(long)(hook == HOOK_XDP ? xdp->data_end : skb->data_end);
  const __u8* network = start + (has_ethernet ? ETH_HLEN : 0);
  if (unlikely(network + sizeof(struct iphdr) + 8 > end)) return false;
  const __u16 type = has_ethernet ? ((const struct ethhdr*)start)->h_proto : 0;
  const __u8* header = 0;
  __u32 claimed_bytes = 0;
  __u8 protocol = 0;
  if (likely(network[0] == 0x45 && (!has_ethernet || type == bpf_htons(ETH_P_IP)))) {
    const struct iphdr* ip = (const struct iphdr*)network;
    if (unlikely(ip->frag_off & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_FRAGMENT_OFFSET))) return false;
    set_v4_source(packet, ip->saddr);
    protocol = ip->protocol;
    claimed_bytes = bpf_ntohs(ip->tot_len);
    header = (const __u8*)(ip + 1);
  } else if (network[0] >> 4 == 6 && (!has_ethernet || type == bpf_htons(ETH_P_IPV6))) {
    const struct ipv6hdr* ip = (const struct ipv6hdr*)network;
    header = (const __u8*)(ip + 1);
    if (header + 8 > end) return false;
    __builtin_memcpy(&packet->source, &ip->saddr, sizeof packet->source);
    packet->is_v6 = 1;
    protocol = ip->nexthdr;
    claimed_bytes = bpf_ntohs(ip->payload_len) + sizeof *ip;
  } else {
    return false;
  }
  packet->bytes = hook == HOOK_XDP ? end - network : skb->len - (has_ethernet ? ETH_HLEN : 0);
  if (hook == HOOK_XDP && unlikely(claimed_bytes > packet->bytes)) return false;
  packet->network = has_ethernet ? ETH_HLEN : 0;
  packet->port = port_of(header);
  if (protocol == IPPROTO_UDP) {
    if (unlikely(packet->port == DHCP_CLIENT || packet->port == DHCP_CLIENT_V6)) return false;
    packet->candidates = rules_for_ports(IPPROTO_UDP, header);
    if (hook == HOOK_TC)
      count_segments(skb, header - network + transport_header_bytes(IPPROTO_UDP, header), packet);
    return !has_conditions(packet->candidates);
  }
  KEEP_IN_REGISTER(header);
  if (protocol != IPPROTO_TCP || header + TRANSPORT_PEEK > end) return false;
  packet->candidates = rules_for_ports(IPPROTO_TCP, header);
  if (hook == HOOK_TC)
    count_segments(skb, header - network + transport_header_bytes(IPPROTO_TCP, header), packet);
  return !has_conditions(packet->candidates) && !rules_for_handshake(header);
}

// The fast path. False if the frame needs parse_any().
RLBPF_INLINE bool parse_common(void* context, enum hook hook, bool has_ethernet, struct packet* packet) {
  if (!parse_in_place(context, hook, has_ethernet, packet)) return false;
  if (config.interface_rules) packet->candidates &= rules_for_arrival(context, hook);
  return true;
}

// Reassembly puts the next fragment where the frame has padding, so a fragment is read only to its end.
RLBPF_INLINE bool load_header(void* context, enum hook hook, const struct transport* transport, void* to,
                              __u32 size) {
  if (transport->datagram && transport->offset + size > transport->end) return false;
  return load(context, hook, transport->offset, to, size);
}

RLBPF_INLINE __u64 datagram_hash(const struct packet* packet, __u64 destination, __u64 id) {
  const __u64 source = rlbpf_mix(packet->source.high ^ config.seeds[2]) ^ packet->source.low;
  return (rlbpf_mix(rlbpf_mix(source) ^ destination) + id) | 1ULL << 63;
}

RLBPF_INLINE bool parse_ipv4(void* context, enum hook hook, struct transport* transport,
                             struct packet* packet) {
  struct iphdr ip;
  if (!load(context, hook, transport->offset, &ip, sizeof ip) || ip.version != 4 || ip.ihl < 5) return false;
  set_v4_source(packet, ip.saddr);
  transport->end = transport->offset + bpf_ntohs(ip.tot_len);
  transport->offset += ip.ihl * 4;
  transport->protocol = ip.protocol;
  transport->protocol_known = true;
  transport->later_fragment = ip.frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET);
  if (ip.frag_off & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_FRAGMENT_OFFSET)) {
    transport->datagram = datagram_hash(packet, (__u64)ip.daddr << 8 | ip.protocol, ip.id);
  }
  return true;
}

RLBPF_INLINE bool is_extension_header(__u8 protocol) {
  return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING || protocol == IPPROTO_FRAGMENT ||
         protocol == IPPROTO_AH || protocol == IPPROTO_DSTOPTS;
}

RLBPF_INLINE bool parse_ipv6(void* context, enum hook hook, struct transport* transport,
                             struct packet* packet) {
  struct ipv6hdr ip;
  if (!load(context, hook, transport->offset, &ip, sizeof ip) || ip.version != 6) return false;
  __builtin_memcpy(&packet->source, &ip.saddr, sizeof packet->source);
  packet->is_v6 = 1;
  transport->offset += sizeof ip;
  transport->end = transport->offset + bpf_ntohs(ip.payload_len);
  transport->protocol = ip.nexthdr;
  transport->hop_limit = ip.hop_limit;
  for (int i = 0; i < MOST_EXTENSION_HEADERS && is_extension_header(transport->protocol); ++i) {
    struct {
      __u8 next;
      __u8 length;
      __u16 fragment_offset;
      __u32 fragment_id;
    } extension;
    if (!load_header(context, hook, transport, &extension, sizeof extension)) break;
    const __u8 kind = transport->protocol;
    transport->protocol = extension.next;
    if (kind != IPPROTO_FRAGMENT) {
      transport->offset += kind == IPPROTO_AH ? (extension.length + 2) * 4 : (extension.length + 1) * 8;
      continue;
    }
    transport->offset += sizeof extension;
    transport->datagram = datagram_hash(packet, ip.daddr.in6_u.u6_addr32[3], extension.fragment_id);
    transport->later_fragment = extension.fragment_offset & bpf_htons(IPV6_FRAGMENT_OFFSET);
    if (transport->later_fragment) break;
  }
  transport->protocol_known = !is_extension_header(transport->protocol);
  return true;
}

// The built-in rule for an ICMP message without which a link or a path stops working; 0 for any other.
RLBPF_INLINE __u32 control_rule(const struct transport* transport, bool is_v6, __u8 type, __u8 code) {
  enum {
    UNREACHABLE = 3,
    FRAGMENTATION_NEEDED = 4,
    TOO_BIG = 2,
    MLD_QUERY = 130,
    MLD_DONE = 132,
    ROUTER_SOLICITATION = 133,
    REDIRECT = 137,
    MLD_REPORT_V2 = 143
  };
  if (transport->datagram || transport->protocol != (is_v6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP)) return 0;
  if (is_v6 ? type == TOO_BIG : type == UNREACHABLE && code == FRAGMENTATION_NEEDED)
    return RLBPF_RULE_PATH_MTU;
  const bool discovery = type >= ROUTER_SOLICITATION && type <= REDIRECT && transport->hop_limit == 255;
  const bool listener =
      ((type >= MLD_QUERY && type <= MLD_DONE) || type == MLD_REPORT_V2) && transport->hop_limit == 1;
  return discovery || listener ? RLBPF_RULE_NEIGHBOURS : 0;
}

// What cannot be read could be anything, so it is a candidate for every rule that it might match.
RLBPF_INLINE void mark_uncertain_rules(const struct transport* transport, struct packet* packet) {
  const __u64 by_protocol =
      config.protocol_rules[transport->protocol_known ? transport->protocol : RESERVED_PROTOCOL];
  packet->candidates = transport->protocol_known ? by_protocol : config.all_rules;
  if (transport->later_fragment) {
    // In IPv6 only the first fragment's protocol counts, so a later one may lie about it.
    if (packet->is_v6) packet->candidates |= config.bandwidth_rules;
    packet->candidates &= config.not_syn_rules;
  }
  packet->uncertain =
      packet->candidates & ~(by_protocol & config.portless_rules & config.syn_rules & config.not_syn_rules);
}

RLBPF_INLINE void parse_transport(void* context, enum hook hook, const struct transport* transport,
                                  struct packet* packet) {
  if (transport->later_fragment || !transport->protocol_known) {
    mark_uncertain_rules(transport, packet);
    return;
  }
  const __u8 protocol = transport->protocol;
  __u8 header[TRANSPORT_PEEK] __attribute__((aligned(2))) = {};
  const bool readable = protocol == IPPROTO_TCP
                            ? load_header(context, hook, transport, header, TRANSPORT_PEEK)
                            : load_header(context, hook, transport, header, 4);
  if (!has_ports(protocol)) {
    packet->candidates = config.protocol_rules[protocol] & config.portless_rules & config.not_syn_rules;
    if (readable) packet->control = control_rule(transport, packet->is_v6, header[0], header[1]);
  } else if (readable) {
    packet->port = port_of(header);
    packet->candidates = rules_for_ports(protocol, header);
    if (protocol == IPPROTO_UDP && !transport->datagram && is_dhcp_answer(packet, header))
      packet->control = RLBPF_RULE_NEIGHBOURS;
  } else {
    mark_uncertain_rules(transport, packet);
  }
  if (hook == HOOK_TC)
    count_segments(context, transport->offset - transport->network + transport_header_bytes(protocol, header),
                   packet);
}

// Later fragments carry no ports, so they follow their datagram's first, if that could be read.
RLBPF_INLINE void follow_fragments(const struct transport* transport, struct packet* packet) {
  struct fragment_note* note =
      element(&fragments, rlbpf_mix(transport->datagram) >> (64 - RLBPF_FRAGMENT_BITS));
  if (!note) return;
  if (!transport->later_fragment) {
    note->candidates = packet->candidates;
    note->check = packet->candidates ^ (packet->uncertain ? 0 : transport->datagram);
    return;
  }
  const __u64 candidates = READ_ONCE(note->candidates);
  if ((READ_ONCE(note->check) ^ candidates) != transport->datagram) return;
  packet->candidates = candidates;
  packet->uncertain = 0;
}
