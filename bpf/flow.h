// What only some policies ask of a packet: its destination, its source port, and its socket.
#pragma once

#include "socket.h"

// An ACK that finishes a handshake.
struct handshake {
  __u64 name;        // 0 for any other packet
  __u64 candidates;  // the rules that its SYN could match
};

// These two are global, so that they are verified once.
__noinline __u64 rules_for_destination(__u64 high, __u64 low, __u64 is_v6) {
  __u64 rules = ~config.destination_rules;
#pragma nounroll
  for (__u32 i = 0; i < RLBPF_MOST_CONDITIONS && i < config.destination_count; ++i) {
    const volatile struct rlbpf_destination* each = &config.destinations[i];
    if (!(((high & each->mask.high) ^ each->network.high) | ((low & each->mask.low) ^ each->network.low) |
          (is_v6 ^ each->is_v6)))
      rules |= each->rules;
  }
  return rules;
}

__noinline __u64 rules_for_source_port(__u32 port) {
  __u64 rules = ~config.source_port_rules;
#pragma nounroll
  for (__u32 i = 0; i < RLBPF_MOST_CONDITIONS && i < config.source_port_count; ++i) {
    const volatile struct rlbpf_source_ports* each = &config.source_ports[i];
    if (port - each->first <= each->last - each->first) rules |= each->rules;
  }
  return rules;
}

RLBPF_INLINE void read_flow(void* context, enum hook hook, const struct transport* transport,
                            struct flow* flow) {
  if (flow->is_v6) {
    load(context, hook, transport->network + __builtin_offsetof(struct ipv6hdr, daddr), &flow->destination,
         16);
  } else {
    __u32 address = 0;
    load(context, hook, transport->network + __builtin_offsetof(struct iphdr, daddr), &address,
         sizeof address);
    set_v4_mapped(&flow->destination, address);
  }
  if (transport->later_fragment || !has_ports(flow->protocol)) return;
  flow->has_ports = flow->protocol == IPPROTO_TCP
                        ? load_header(context, hook, transport, &flow->header, TRANSPORT_PEEK)
                        : load_header(context, hook, transport, &flow->header, 4);
}

// Removes from the packet's candidates the rules whose conditions it fails, and fills in `handshake` if the
// packet finishes one.
RLBPF_INLINE int examine_flow(void* context, enum hook hook, const struct transport* transport,
                              struct packet* packet, struct handshake* handshake) {
  if (!transport || !packet || !handshake) return 0;
  struct flow flow = {};
  flow.source = packet->source;
  flow.protocol = transport->protocol;
  flow.is_v6 = packet->is_v6;
  read_flow(context, hook, transport, &flow);

  __u64 met = config.destination_rules
                  ? rules_for_destination(flow.destination.high, flow.destination.low, flow.is_v6)
                  : ~0ULL;
  if (!flow.has_ports && (has_ports(flow.protocol) || !transport->protocol_known)) {
    packet->candidates &= met;
    packet->uncertain |= config.source_port_rules | config.reply_rules | config.not_reply_rules;
    packet->uncertain &= packet->candidates;
    return 0;
  }
  if (config.source_port_rules)
    met &= flow.has_ports ? rules_for_source_port(bpf_ntohs(flow.header.source)) : ~config.source_port_rules;
  packet->candidates &= met;
  const __u64 socket_rules = config.reply_rules | config.not_reply_rules;
  if (socket_rules && packet->candidates & socket_rules)
    packet->candidates &= ~(is_reply(context, &flow) ? config.not_reply_rules : config.reply_rules);

  if (!config.handshake_rules || flow.protocol != IPPROTO_TCP) return 0;
  handshake->candidates = rules_for_handshake((const __u8*)&flow.header) & met & ~config.reply_rules;
  if (handshake->candidates & config.handshake_rules) handshake->name = handshake_of(context, &flow);
  return 0;
}

__noinline int examine_flow_xdp(struct xdp_md* xdp, const struct transport* transport, struct packet* packet,
                                struct handshake* handshake) {
  return examine_flow(xdp, HOOK_XDP, transport, packet, handshake);
}

__noinline int examine_flow_tc(struct __sk_buff* skb, const struct transport* transport,
                               struct packet* packet, struct handshake* handshake) {
  return examine_flow(skb, HOOK_TC, transport, packet, handshake);
}
