// Copies dropped packets to the daemon, for `rlbpf capture`.
#pragma once

#include "parse.h"
#include "rlbpf/capture_layout.h"

enum { CAPTURE_BURST_NS = 1000000000, CAPTURE_PRICE_NS = CAPTURE_BURST_NS / RLBPF_CAPTURES_PER_SECOND };

ARRAY_MAP(capture_filter, BPF_MAP_TYPE_ARRAY, struct rlbpf_capture_filter, 1, 0);

// These two are placeholders. During a capture the daemon substitutes maps that outlast an apply, with a
// larger ring.
ARRAY_MAP(capture_state, BPF_MAP_TYPE_PERCPU_ARRAY, struct rlbpf_capture_state, 1, 0);

struct {
  __uint(type, BPF_MAP_TYPE_RINGBUF);
  __uint(max_entries, 4096);
} capture_ring SEC(".maps");

RLBPF_INLINE bool is_wanted(const struct rlbpf_capture_filter* filter,
                            const struct rlbpf_capture_state* state) {
  const struct rlbpf_address* source = &state->source;
  if (filter->rule != RLBPF_CAPTURE_ANY_RULE && filter->rule != state->rule) return false;
  if (filter->only_v6 && source->high == 0 && (__u32)source->low == bpf_htonl(0xffff)) return false;
  return (source->high & filter->mask.high) == filter->network.high &&
         (source->low & filter->mask.low) == filter->network.low;
}

// Reserves a record and fills in its time, source and rule. Null if the filter excludes the packet, or if it
// is over the capture's rate or the ring is full.
RLBPF_INLINE struct rlbpf_captured_packet* reserve_capture(void) {
  const struct rlbpf_capture_filter* filter = element(&capture_filter, 0);
  struct rlbpf_capture_state* state = element(&capture_state, 0);
  if (!filter || !state || !is_wanted(filter, state)) return 0;
  const __u64 now = clock_ns(false);
  const __u64 full_at = (state->full_at > now ? state->full_at : now) + CAPTURE_PRICE_NS;
  struct rlbpf_captured_packet* record =
      full_at <= now + CAPTURE_BURST_NS ? bpf_ringbuf_reserve(&capture_ring, sizeof *record, 0) : 0;
  if (!record) {
    ++state->lost;
    return 0;
  }
  state->full_at = full_at;
  record->time = clock_ns(true);
  record->source = state->source;
  __u64 rule = state->rule;
  KEEP_IN_REGISTER(rule);
  if (rule < RLBPF_RULE_COUNT) record->rule = filter->names[rule];
  return record;
}

RLBPF_INLINE int copy_frame(void* context, enum hook hook, int has_ethernet) {
  struct rlbpf_captured_packet* record = reserve_capture();
  if (!record) return 0;
  const struct __sk_buff* skb = context;
  record->interface = hook == HOOK_XDP ? ((const struct xdp_md*)context)->ingress_ifindex : skb->ifindex;
  record->length = hook == HOOK_XDP ? bpf_xdp_get_buff_len(context) : skb->len;
  record->has_ethernet = has_ethernet;
  // The verifier of Linux 6.1 learns that a size is not 0 only from arithmetic.
  __u64 last = (record->length < RLBPF_CAPTURE_BYTES ? record->length : RLBPF_CAPTURE_BYTES) - 1;
  KEEP_IN_REGISTER(last);
  const __u32 size = last % RLBPF_CAPTURE_BYTES + 1;
  record->captured_length = load(context, hook, 0, record->data, size) ? size : 0;
  // The daemon polls the ring, so it needs no wakeup.
  bpf_ringbuf_submit(record, BPF_RB_NO_WAKEUP);
  return 0;
}

// Global functions, so that they add nothing to their callers' stack.
__noinline int capture_xdp(struct xdp_md* xdp, int has_ethernet) {
  return config.capturing ? copy_frame(xdp, HOOK_XDP, has_ethernet) : 0;
}

__noinline int capture_tc(struct __sk_buff* skb, int has_ethernet) {
  return config.capturing ? copy_frame(skb, HOOK_TC, has_ethernet) : 0;
}

// Call it after count(), which records the packet's source and rule.
RLBPF_INLINE void capture_drop(void* context, enum hook hook, bool has_ethernet) {
  hook == HOOK_XDP ? capture_xdp(context, has_ethernet) : capture_tc(context, has_ethernet);
}
