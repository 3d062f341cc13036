// The general parser, for the few frames that parse_common() does not handle.
#pragma once

#include "flow.h"

// Moves `offset` past the headers of a PPPoE session, and gives the EtherType of what they carry, or 0.
RLBPF_INLINE __u16 skip_pppoe(void* context, enum hook hook, __u32* offset) {
  enum { PPPOE_HEADER_BYTES = 6, PPP_IPV4 = 0x21, PPP_IPV6 = 0x57 };
  __u8 field[2] = {};
  if (!load(context, hook, *offset + PPPOE_HEADER_BYTES, field, sizeof field)) return 0;
  // Linux also takes the protocol without its leading zero.
  const __u8 protocol = field[0] ?: field[1];
  *offset += PPPOE_HEADER_BYTES + (field[0] ? 1 : 2);
  return protocol == PPP_IPV4 ? bpf_htons(ETH_P_IP) : protocol == PPP_IPV6 ? bpf_htons(ETH_P_IPV6) : 0;
}

// A GRE device with no single remote keeps the outer IPv4 and GRE headers as its link header. This gives
// their length, and 0 on other devices, where a GRE packet is the one that the kernel is about to route.
RLBPF_INLINE __u32 outer_gre_bytes(struct __sk_buff* skb) {
  enum { GRE_HAS_CHECKSUM = 0x80, GRE_HAS_KEY = 0x20, GRE_HAS_SEQUENCE = 0x10 };
  struct {
    struct iphdr outer;
    struct iphdr routed;
    __u8 flags;
    __u8 version;
    __u16 type;
  } seen;
  if (!load(skb, HOOK_TC, 0, &seen.outer, sizeof seen.outer) || seen.outer.version != 4 ||
      seen.outer.protocol != IPPROTO_GRE || !load(skb, HOOK_TC, seen.outer.ihl * 4, &seen.flags, 4) ||
      seen.type != skb->protocol)
    return 0;
  // If these agree, either header names the same client and protocol.
  if (seen.type == bpf_htons(ETH_P_IP) &&
      bpf_skb_load_bytes_relative(skb, 0, &seen.routed, sizeof seen.routed, BPF_HDR_START_NET) == 0 &&
      seen.routed.protocol == IPPROTO_GRE && seen.routed.saddr == seen.outer.saddr)
    return 0;
  return 4 * (seen.outer.ihl + 1 + !!(seen.flags & GRE_HAS_CHECKSUM) + !!(seen.flags & GRE_HAS_KEY) +
              !!(seen.flags & GRE_HAS_SEQUENCE));
}

// False if the frame has no source address to limit by.
RLBPF_INLINE bool parse_any(void* context, enum hook hook, bool has_ethernet, struct packet* packet,
                            struct handshake* handshake) {
  struct transport transport = {};
  __u16 type = 0;
  if (has_ethernet) {
    transport.offset = ETH_HLEN;
    for (int tags = 0;; ++tags) {
      if (!load(context, hook, transport.offset - sizeof type, &type, sizeof type)) return false;
      if (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD)) break;
      // Linux strips any number of priority tags, so a tall stack must not be a way past the rules.
      if (tags == MOST_VLAN_TAGS) {
        mark_uncertain_rules(&transport, packet);
        return true;
      }
      transport.offset += 4;
    }
    if (type == bpf_htons(ETH_P_PPP_SES)) type = skip_pppoe(context, hook, &transport.offset);
  } else {
    if (hook == HOOK_TC) transport.offset = outer_gre_bytes(context);
    __u8 version = 0;
    if (!load(context, hook, transport.offset, &version, sizeof version)) return false;
    type = version >> 4 == 6 ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP);
  }
  packet->network = transport.network = transport.offset;
  packet->bytes -= transport.network;
  if (type == bpf_htons(ETH_P_ARP)) {
    __u32 sender = 0;
    if (!load(context, hook, transport.network + ARP_SENDER_AT, &sender, sizeof sender)) return false;
    set_v4_source(packet, sender);
    packet->candidates =
        config.protocol_rules[RESERVED_PROTOCOL] & config.portless_rules & config.not_syn_rules;
    packet->control = RLBPF_RULE_NEIGHBOURS;
    return true;
  }
  const bool parsed = type == bpf_htons(ETH_P_IP)
                          ? parse_ipv4(context, hook, &transport, packet)
                          : type == bpf_htons(ETH_P_IPV6) && parse_ipv6(context, hook, &transport, packet);
  if (!parsed) return false;
  parse_transport(context, hook, &transport, packet);
  if (config.handshake_rules || config.conditional_rules) {
    hook == HOOK_XDP ? examine_flow_xdp(context, &transport, packet, handshake)
                     : examine_flow_tc(context, &transport, packet, handshake);
  }
  if (transport.datagram) follow_fragments(&transport, packet);
  return true;
}

RLBPF_INLINE void narrow_to_interface(void* context, enum hook hook, struct packet* packet,
                                      struct handshake* handshake) {
  if (!config.interface_rules) return;
  const __u64 met = rules_for_arrival(context, hook);
  packet->candidates &= met;
  packet->uncertain &= met;
  handshake->candidates &= met;
}

// Global functions, which the verifier checks once and not along every path that leads to them.
__noinline int parse_any_xdp(struct xdp_md* xdp, int has_ethernet, struct packet* packet,
                             struct handshake* handshake) {
  if (!packet || !handshake) return false;
  *packet = (struct packet){.count = 1, .bytes = bpf_xdp_get_buff_len(xdp)};
  if (!parse_any(xdp, HOOK_XDP, has_ethernet, packet, handshake)) return false;
  narrow_to_interface(xdp, HOOK_XDP, packet, handshake);
  return true;
}

__noinline int parse_any_tc(struct __sk_buff* skb, int has_ethernet, struct packet* packet,
                            struct handshake* handshake) {
  if (!packet || !handshake) return false;
  *packet = (struct packet){.count = 1, .bytes = skb->len};
  if (!parse_any(skb, HOOK_TC, has_ethernet, packet, handshake)) return false;
  narrow_to_interface(skb, HOOK_TC, packet, handshake);
  return true;
}
