// What the limiter is measured against. These read untagged IPv4 and UDP alone, which favours them.
#include "prelude.h"

// clang-format off
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>
// clang-format on

#include "kernel_peers_layout.h"

struct bucket {
  __u64 credit;  // in nanoseconds
  __u64 updated_at;
};

const volatile __u64 textbook_interval;
const volatile __u64 textbook_depth;

struct {
  __uint(type, BPF_MAP_TYPE_LRU_PERCPU_HASH);
  __type(key, __u32);
  __type(value, struct bucket);
  __uint(max_entries, 1 << 20);
} buckets SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
  __type(key, __u32);
  __type(value, __u64);
  __uint(max_entries, 2);
} verdicts SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_PROG_ARRAY);
  __type(key, __u32);
  __type(value, __u32);
  __uint(max_entries, 1);
} measured SEC(".maps");

static __always_inline struct iphdr* udp_packet(const struct xdp_md* xdp) {
  struct ethhdr* ethernet = (struct ethhdr*)(long)xdp->data;
  struct iphdr* ip = (struct iphdr*)(ethernet + 1);
  if ((long)(ip + 1) + 8 + sizeof(struct source_cycle) > xdp->data_end) return 0;
  return ethernet->h_proto == bpf_htons(ETH_P_IP) && ip->protocol == IPPROTO_UDP ? ip : 0;
}

static __always_inline int count(bool passes) {
  const __u32 key = passes;
  __u64* total = bpf_map_lookup_elem(&verdicts, &key);
  if (total) ++*total;
  return passes ? XDP_PASS : XDP_DROP;
}

SEC("xdp.frags")
int parse_and_drop(struct xdp_md* xdp) { return count(!udp_packet(xdp)); }

SEC("xdp.frags")
int textbook(struct xdp_md* xdp) {
  const struct iphdr* ip = udp_packet(xdp);
  if (!ip) return count(true);
  const __u32 source = ip->saddr;
  const __u64 now = bpf_ktime_get_ns();
  struct bucket* bucket = bpf_map_lookup_elem(&buckets, &source);
  if (!bucket) {
    const struct bucket fresh = {textbook_depth - textbook_interval, now};
    bpf_map_update_elem(&buckets, &source, &fresh, BPF_ANY);
    return count(true);
  }
  __u64 credit = bucket->credit + (now - bucket->updated_at);
  if (credit > textbook_depth) credit = textbook_depth;
  const bool passes = credit >= textbook_interval;
  *bucket = (struct bucket){passes ? credit - textbook_interval : credit, now};
  return count(passes);
}

// A test run repeats one buffer, so this gives it the next source before the measured program sees it.
SEC("xdp.frags")
int vary_source(struct xdp_md* xdp) {
  struct iphdr* ip = udp_packet(xdp);
  if (!ip) return XDP_ABORTED;
  struct source_cycle* cycle = (void*)(ip + 1) + 8;
  ip->saddr = nth_source(++cycle->position & cycle->mask);
  bpf_tail_call(xdp, &measured, 0);
  return XDP_ABORTED;
}

SEC("tc")
int plain_drop(__attribute__((unused)) struct __sk_buff* skb) { return TC_ACT_SHOT; }

char LICENSE[] SEC("license") = "Dual MIT/GPL";
