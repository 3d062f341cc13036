// Reads any frame, for the few that parse_common() leaves.
#pragma once

#include "flow.h"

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
        guess_rules(&transport, packet);
        return true;
      }
      transport.offset += 4;
    }
  } else {
    __u8 version = 0;
    if (!load(context, hook, 0, &version, sizeof version)) return false;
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

// Global functions, which the verifier checks once and not along every path that leads to them.
__noinline int parse_any_xdp(struct xdp_md* xdp, int has_ethernet, struct packet* packet,
                             struct handshake* handshake) {
  if (!packet || !handshake) return false;
  *packet = (struct packet){.count = 1, .bytes = bpf_xdp_get_buff_len(xdp)};
  return parse_any(xdp, HOOK_XDP, has_ethernet, packet, handshake);
}

__noinline int parse_any_tc(struct __sk_buff* skb, int has_ethernet, struct packet* packet,
                            struct handshake* handshake) {
  if (!packet || !handshake) return false;
  *packet = (struct packet){.count = 1, .bytes = skb->len};
  return parse_any(skb, HOOK_TC, has_ethernet, packet, handshake);
}
