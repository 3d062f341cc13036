// The production programs on a clock that the tests set.
#include "injected_clock.h"
#include "prelude.h"

volatile struct injected_clock injected SEC(".data.clock");

RLBPF_INLINE __u32 clock_tick(void) { return (__u32)injected.tick; }

RLBPF_INLINE __u64 clock_ns(bool precise) { return precise ? injected.precise_ns : injected.coarse_ns; }

#include "limiter.h"
