// Feeds one frame to the production code many times in a run, moving the clock before each.
#include "prelude.h"
#include "traffic_plan.h"

struct traffic_plan plan SEC(".data.plan");

RLBPF_INLINE __u64 clock_ns(bool precise) {
  const __u64 now = plan.start_ns + (READ_ONCE(plan.elapsed) >> TRAFFIC_TIME_SHIFT);
  return precise ? now : now - now % TRAFFIC_TICK_NS;
}

RLBPF_INLINE __u32 clock_tick(void) { return clock_ns(true) / TRAFFIC_TICK_NS; }

// The loader finds programs by name, so the generators take the names of those that they wrap.
#define rlbpf_xdp wrapped_xdp
#define rlbpf_tc wrapped_tc
#include "limiter.h"
#undef rlbpf_xdp
#undef rlbpf_tc

struct run {
  void* context;
  __u64 passed;
};

RLBPF_INLINE void prepare_packet(void* start, const void* end) {
  __sync_fetch_and_add(&plan.elapsed, plan.gap);
  struct iphdr* ip = start + ETH_HLEN;
  if (plan.spoofed_source && (void*)(ip + 1) <= end) ip->saddr = bpf_htonl(plan.spoofed_source++);
}

// Global, so that the verifier checks them once and not for each turn of the loop.
__noinline int offer_at_xdp(struct xdp_md* xdp) {
  prepare_packet((void*)(long)xdp->data, (void*)(long)xdp->data_end);
  return decide_frame(xdp, HOOK_XDP, true) != VERDICT_DROP;
}

__noinline int offer_at_tc(struct __sk_buff* skb) {
  prepare_packet((void*)(long)skb->data, (void*)(long)skb->data_end);
  return decide_frame(skb, HOOK_TC, true) != VERDICT_DROP;
}

static long xdp_turn(__u32 index __attribute__((unused)), struct run* run) {
  run->passed += offer_at_xdp(run->context);
  return 0;
}

static long tc_turn(__u32 index __attribute__((unused)), struct run* run) {
  run->passed += offer_at_tc(run->context);
  return 0;
}

// Both return how many packets passed. A test run's own `repeat` waits for an RCU grace period at XDP.
SEC("xdp.frags")
int rlbpf_xdp(struct xdp_md* xdp) {
  struct run run = {xdp, 0};
  bpf_loop(plan.packets, xdp_turn, &run, 0);
  return (int)run.passed;
}

SEC("tc")
int rlbpf_tc(struct __sk_buff* skb) {
  struct run run = {skb, 0};
  bpf_loop(plan.packets, tc_turn, &run, 0);
  return (int)run.passed;
}
