// A packet's addresses and ports, and the socket that they lead to.
#pragma once

#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>

#include "prelude.h"

// The two ends of a packet.
struct flow {
  struct rlbpf_address source;
  struct rlbpf_address destination;
  struct tcphdr header;  // of another protocol, only the ports
  __u8 protocol;
  bool is_v6;
  bool has_ports;
};

// The local socket that would receive the packet, or null. The caller must release it.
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

// As much of an IP header as the kernel's cookie helpers read.
union cookie_addresses {
  struct iphdr v4;
  struct ipv6hdr v6;
};

RLBPF_INLINE void set_cookie_addresses(union cookie_addresses* ip, const struct flow* flow) {
  if (flow->is_v6) {
    ip->v6.version = 6;
    __builtin_memcpy(&ip->v6.saddr, &flow->source, sizeof ip->v6.saddr);
    __builtin_memcpy(&ip->v6.daddr, &flow->destination, sizeof ip->v6.daddr);
  } else {
    ip->v4.version = 4;
    ip->v4.saddr = flow->source.low >> 32;
    ip->v4.daddr = flow->destination.low >> 32;
  }
}

RLBPF_INLINE bool carries_kernel_cookie(struct bpf_sock* listener, struct flow* ack) {
  union cookie_addresses ip = {};
  set_cookie_addresses(&ip, ack);
  return bpf_tcp_check_syncookie(listener, &ip, sizeof ip, &ack->header, sizeof ack->header) == 0;
}

// A hash that identifies a handshake: the same for every packet that could finish it, and never 0.
RLBPF_INLINE __u64 name_handshake(const struct flow* ack, __u64 seed) {
  const __u64 source = rlbpf_mix(ack->source.high ^ seed) ^ ack->source.low;
  return rlbpf_mix(rlbpf_mix(source + seed) ^ ((__u64)ack->header.source << 32 | ack->header.ack_seq)) | 1;
}
