// What this host's own sockets say of a packet.
#pragma once

#include "cookie.h"
#include "parse.h"

// Whether the packet answers a socket that this host opened. An unconnected UDP socket could be a server's,
// so a packet to one is a reply only if it comes from a well-known port.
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
  return carries_kernel_cookie(listener, flow) || (config.syn_cookies && read_cookie(flow) != COOKIE_NONE);
}

// The hash of the handshake that this ACK would finish, or 0. Only a sender that has seen the SYN-ACK can
// make such an ACK.
RLBPF_INLINE __u64 handshake_of(void* context, struct flow* flow) {
  struct bpf_sock* socket = find_socket(context, flow, true);
  if (!socket) return 0;
  const __u32 state = socket->state;
  const bool finishes = state == BPF_TCP_NEW_SYN_RECV
                            ? acknowledges_request(socket, flow)
                            : state == BPF_TCP_LISTEN && carries_cookie(socket, flow);
  bpf_sk_release(socket);
  if (!finishes) return 0;
  // A cookie can be used again for a further connection, so its hash changes with each tick.
  const __u64 moment = state == BPF_TCP_LISTEN ? clock_tick() : 0;
  return name_handshake(flow, config.seeds[2] + moment);
}
