// The clocks that the programs read. Tests compile the programs with a clock of their own instead.
#pragma once

#include "prelude.h"

// Changes with each timer tick. The verifier turns it into a plain load.
RLBPF_INLINE __u32 clock_tick(void) { return (__u32)bpf_jiffies64(); }

RLBPF_INLINE __u64 clock_ns(bool precise) { return precise ? bpf_ktime_get_ns() : bpf_ktime_get_coarse_ns(); }
