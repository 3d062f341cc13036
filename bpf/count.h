// Counts packets, and samples their sources for `rlbpf top`.
#pragma once

#include "capture.h"

enum { LONGEST_STRIDE = 1 << 16, MOST_TICKS_UNSAMPLED = 8 };

// Records this packet as a sample of all since the last one. The stride between samples settles at about a
// tick's packets, and varies so that it cannot fall into step with a pattern. Global, so that it is verified
// once.
__noinline int take_sample(__u64 high, __u64 low, __u32 rule, int within_limit) {
  struct rlbpf_counters* totals = element(&counters, 0);
  if (!totals) return 0;
  // A capture needs each packet's source and rule. It holds `until_sample` at 0 to bring them all here, and
  // counts down by itself, so that count() has no work for it.
  struct rlbpf_capture_state* capture = config.capturing ? element(&capture_state, 0) : 0;
  if (capture) {
    capture->source = (struct rlbpf_address){high, low};
    capture->rule = rule;
    capture->until_sample += totals->until_sample;
    totals->until_sample = 0;
    if (capture->until_sample >= 0 && totals->mean_stride != 0) return 0;
    totals->until_sample = capture->until_sample;
  }
  const __u32 tick = clock_tick();
  __u64 place = totals->samples_taken++;
  KEEP_IN_REGISTER(place);
  totals->samples[place % RLBPF_SAMPLES] =
      (struct rlbpf_sample){{high, low}, totals->stride - totals->until_sample, rule, !within_limit};
  const __u32 mean = tick == totals->sampled_tick ? totals->mean_stride * 2 + 1 : totals->mean_stride * 3 / 4;
  totals->mean_stride = mean < LONGEST_STRIDE ? mean : LONGEST_STRIDE;
  totals->stride = (__s32)(rlbpf_mix(place) % (2 * totals->mean_stride + 1));
  totals->sampled_tick = tick;
  totals->until_sample = capture ? 0 : totals->stride;
  if (capture) capture->until_sample = totals->stride;
  return 0;
}

// After a flood, the stride would otherwise hide light traffic for a long time.
RLBPF_INLINE void keep_sampling(__u32 tick) {
  struct rlbpf_counters* totals = element(&counters, 0);
  if (!totals || tick - totals->sampled_tick <= MOST_TICKS_UNSAMPLED) return;
  totals->stride -= totals->until_sample;
  totals->until_sample = 0;
  totals->mean_stride = 0;
}

RLBPF_INLINE void count(const struct packet* packet, __u64 rule, bool within_limit) {
  struct rlbpf_counters* totals = element(&counters, 0);
  KEEP_IN_REGISTER(rule);
  if (!totals || rule >= RLBPF_RULE_COUNT) return;
  struct rlbpf_tally* tally = within_limit ? &totals->passed[rule] : &totals->refused[rule];
  tally->packets += packet->count;
  tally->bytes += packet->bytes;
  totals->until_sample -= (__s32)packet->count;
  if (unlikely(totals->until_sample < 0))
    take_sample(packet->source.high, packet->source.low, rule, within_limit);
}
