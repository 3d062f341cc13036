// Tells the daemon what sources use of the rules that gateways share.
#pragma once

#include "maps.h"

// How many quantum boundaries a draw crosses as it moves a bucket's `full_at` from `start` to `end`. For a
// busy source the draws adjoin, so the sum is exact; for any other it is right on average. It needs no state.
RLBPF_INLINE __u64 quanta_within(__u64 start, __u64 end) {
  return (end >> RLBPF_QUANTUM_SHIFT) - (start >> RLBPF_QUANTUM_SHIFT);
}

RLBPF_INLINE void report_usage(struct rlbpf_address client, __u64 bucket_hash, __u32 rule, bool in_bytes,
                               __u32 quanta) {
  struct rlbpf_usage report = {client, bucket_hash, quanta, rule, in_bytes};
  bpf_ringbuf_output(&usage, &report, sizeof report, BPF_RB_NO_WAKEUP);
}
