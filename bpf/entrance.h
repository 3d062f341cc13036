// Whether a packet is on its way to one of the daemon's listeners. Only banned sources come here.
#pragma once

#include "parse.h"

enum { FARTHEST_DIRECT_READ = 255 };

RLBPF_INLINE struct rlbpf_address destination_of(void* context, enum hook hook, const struct packet* packet) {
  const struct xdp_md* xdp = context;
  const struct __sk_buff* skb = context;
  const __u8* start = (const __u8*)(long)(hook == HOOK_XDP ? xdp->data : skb->data);
  const __u8* end = (const __u8*)(long)(hook == HOOK_XDP ? xdp->data_end : skb->data_end);
  __u64 network = packet->network;
  KEEP_IN_REGISTER(network);
  struct rlbpf_address address = {};
  if (packet->is_v6) {
    const struct ipv6hdr* ip = (const struct ipv6hdr*)(start + (network & FARTHEST_DIRECT_READ));
    if (likely(network <= FARTHEST_DIRECT_READ && (const __u8*)(ip + 1) <= end)) {
      __builtin_memcpy(&address, &ip->daddr, sizeof address);
    } else {
      load(context, hook, network + __builtin_offsetof(struct ipv6hdr, daddr), &address, sizeof address);
    }
    return address;
  }
  const struct iphdr* ip = (const struct iphdr*)(start + (network & FARTHEST_DIRECT_READ));
  __u32 v4 = 0;
  if (likely(network <= FARTHEST_DIRECT_READ && (const __u8*)(ip + 1) <= end)) {
    v4 = ip->daddr;
  } else {
    load(context, hook, network + __builtin_offsetof(struct iphdr, daddr), &v4, sizeof v4);
  }
  address.low = bpf_cpu_to_be64(0xffff00000000ULL | bpf_ntohl(v4));
  return address;
}

// A digest of the destination if it is an entrance, or else 0. A digest equal to `known` needs no lookup.
RLBPF_INLINE __u64 find_entrance_at(void* context, enum hook hook, const struct packet* packet, __u64 known) {
  if (!packet) return 0;
  const struct rlbpf_entrance key = {destination_of(context, hook, packet), packet->port};
  const __u64 digest = rlbpf_source_hash(config.seeds[0], config.seeds[1], key.address.high, key.address.low);
  return digest == known || bpf_map_lookup_elem(&ban_entrances, &key) ? digest : 0;
}

// Global, so that they are verified once and their stack is not their caller's.
__noinline __u64 find_entrance_xdp(struct xdp_md* xdp, const struct packet* packet, __u64 known) {
  return find_entrance_at(xdp, HOOK_XDP, packet, known);
}

__noinline __u64 find_entrance_tc(struct __sk_buff* skb, const struct packet* packet, __u64 known) {
  return find_entrance_at(skb, HOOK_TC, packet, known);
}

RLBPF_INLINE __u64 find_entrance(void* context, enum hook hook, const struct packet* packet, __u64 known) {
  return hook == HOOK_XDP ? find_entrance_xdp(context, packet, known)
                          : find_entrance_tc(context, packet, known);
}
