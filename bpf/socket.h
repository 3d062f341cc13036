// What this host's own sockets say of a packet.
#pragma once

#include <linux/tcp.h>

#include "parse.h"

// The two ends of a packet.
struct flow {
  struct rlbpf_address source;
  struct rlbpf_address destination;
  struct tcphdr header;  // of another protocol, only the ports
  __u8 protocol;
  bool is_v6;
  bool has_ports;
};

// The caller must release it.
RLBPF_INLINE struct bpf_sock* find_socket(void* context, const struct flow* flow, bool is_tcp) {
  struct bpf_sock_tuple tuple = {};
  if (flow->is_v6) {
    __builtin_memcpy(tuple.ipv6.saddr, &flow->source, sizeof tuple.ipv6.saddr);
    __builtin_memcpy(tuple.ipv6.daddr, &flow->destination, sizeof tuple.ipv6.daddr);
    tuple.ipv6.sport = flow->header.source;
    tuple.ipv6.dport = flow->header.dest;
  } else {
    tuple.ipv4.saddr = flow->source.low >> 32;
    tuple.ipv4.daddr = flow->destination.low >> 32;
    tuple.ipv4.sport = flow->header.source;
    tuple.ipv4.dport = flow->header.dest;
  }
  const __u32 size = flow->is_v6 ? sizeof tuple.ipv6 : sizeof tuple.ipv4;
  return is_tcp ? bpf_skc_lookup_tcp(context, &tuple, size, BPF_F_CURRENT_NETNS, 0)
                : bpf_sk_lookup_udp(context, &tuple, size, BPF_F_CURRENT_NETNS, 0);
}

// Whether it answers a socket that this host opened. An unconnected UDP socket could be a server's, so only
// what comes from a well-known port counts for it.
RLBPF_INLINE bool is_reply(void* context, const struct flow* flow) {
  enum { WELL_KNOWN_PORTS = 1024 };
  const __u16 port = bpf_ntohs(flow->header.dest);
  const bool is_tcp = flow->protocol == IPPROTO_TCP;
  if (!is_tcp && flow->protocol != IPPROTO_UDP) return false;
  if (port < config.first_local_port || port > config.last_local_port) return false;
  struct bpf_sock* socket = find_socket(context, flow, is_tcp);
  if (!socket) return false;
  const __u32 state = socket->state;
  bpf_sk_release(socket);
  if (is_tcp) return state != BPF_TCP_LISTEN && state != BPF_TCP_NEW_SYN_RECV;
  return state == BPF_TCP_ESTABLISHED || bpf_ntohs(flow->header.source) < WELL_KNOWN_PORTS;
}

RLBPF_INLINE bool acknowledges_request(struct bpf_sock* socket, const struct flow* flow) {
  if (!config.sent_sequence_at) return false;
  const char* request = (const char*)bpf_skc_to_tcp_request_sock(socket);
  return request && *(const __u32*)(request + config.sent_sequence_at) + 1 == bpf_ntohl(flow->header.ack_seq);
}

RLBPF_INLINE bool carries_cookie(struct bpf_sock* listener, struct flow* flow) {
  if (flow->is_v6) {
    struct ipv6hdr ip = {.version = 6};
    __builtin_memcpy(&ip.saddr, &flow->source, sizeof ip.saddr);
    __builtin_memcpy(&ip.daddr, &flow->destination, sizeof ip.daddr);
    return bpf_tcp_check_syncookie(listener, &ip, sizeof ip, &flow->header, sizeof flow->header) == 0;
  }
  struct iphdr ip = {.version = 4};
  ip.saddr = flow->source.low >> 32;
  ip.daddr = flow->destination.low >> 32;
  return bpf_tcp_check_syncookie(listener, &ip, sizeof ip, &flow->header, sizeof flow->header) == 0;
}

// Names the handshake that this ACK would finish, or is 0. Only who has seen the SYN-ACK can send such an
// ACK.
RLBPF_INLINE __u64 handshake_of(void* context, struct flow* flow) {
  struct bpf_sock* socket = find_socket(context, flow, true);
  if (!socket) return 0;
  const __u32 state = socket->state;
  const bool finishes = state == BPF_TCP_NEW_SYN_RECV
                            ? acknowledges_request(socket, flow)
                            : state == BPF_TCP_LISTEN && carries_cookie(socket, flow);
  bpf_sk_release(socket);
  if (!finishes) return 0;
  // A cookie can be used again for a further connection, so its name lasts only for the tick.
  const __u64 moment = state == BPF_TCP_LISTEN ? clock_tick() : 0;
  const __u64 source = rlbpf_mix(flow->source.high ^ config.seeds[2]) ^ flow->source.low;
  return rlbpf_mix(rlbpf_mix(source + moment) ^ ((__u64)flow->header.source << 32 | flow->header.ack_seq)) |
         1;
}
