// The SYN cookies that XDP sends: the kernel's own function, over an altered destination address. That keeps
// them apart from the kernel's cookies, whose timestamps hold the client's options in another way.
#pragma once

#include "connection.h"

// A cookie encodes only the client's rough segment size. The other TCP options travel in the timestamp.
enum cookie { COOKIE_NONE, COOKIE_SMALL_SEGMENTS, COOKIE_USUAL_SEGMENTS };

RLBPF_INLINE __u16 segment_size_of(enum cookie cookie, bool is_v6) {
  if (cookie == COOKIE_USUAL_SEGMENTS) return is_v6 ? 1340 : 1360;
  return is_v6 ? 1220 : 536;
}

RLBPF_INLINE void mark_addresses(union cookie_addresses* ip, const struct flow* flow, enum cookie cookie) {
  set_cookie_addresses(ip, flow);
  *(flow->is_v6 ? &ip->v6.daddr.in6_u.u6_addr32[0] : &ip->v4.daddr) ^= ~(__u32)cookie;
}

// The sequence number for the SYN-ACK; negative on failure.
RLBPF_INLINE __s64 make_cookie(const struct flow* syn, enum cookie cookie) {
  union cookie_addresses ip = {};
  mark_addresses(&ip, syn, cookie);
  struct tcphdr bare = syn->header;
  bare.doff = sizeof bare / 4;
  return syn->is_v6 ? bpf_tcp_raw_gen_syncookie_ipv6(&ip.v6, &bare, sizeof bare)
                    : bpf_tcp_raw_gen_syncookie_ipv4(&ip.v4, &bare, sizeof bare);
}

// Not inlined, so that it takes no stack in a program that sends no cookies.
static __noinline __attribute__((unused)) enum cookie read_cookie(struct flow* ack) {
  for (enum cookie cookie = COOKIE_USUAL_SEGMENTS; cookie != COOKIE_NONE; --cookie) {
    union cookie_addresses ip = {};
    mark_addresses(&ip, ack, cookie);
    if ((ack->is_v6 ? bpf_tcp_raw_check_syncookie_ipv6(&ip.v6, &ack->header)
                    : bpf_tcp_raw_check_syncookie_ipv4(&ip.v4, &ack->header)) == 0)
      return cookie;
  }
  return COOKIE_NONE;
}
