// The ledger that all CPUs draw on: for each source and bucket one timestamp, moved by compare-and-swap.
#pragma once

#include "maps.h"
#include "usage.h"

// When an entry must be evicted, a source that was seen more than once counts as this much more recent.
#define RETURN_GRACE ((300ULL * 1000 * 1000 * 1000) << RLBPF_TIME_SHIFT)

enum {
  MOST_SWAP_TRIES = 4,
  LEAST_TICKS_TO_WAIT = 40,  // a bucket this deep loses at most 2.5% of its burst to a cached refusal
};

typedef const volatile struct rlbpf_meter meter_t;

RLBPF_INLINE __u64 cost_of(meter_t* meter, __u64 tokens) {
  return rlbpf_cost(tokens, meter->price, meter->price_shift);
}

RLBPF_INLINE __u64 claim_to_stay(__u64 tag, __u64 full_at) {
  return full_at + (tag & RLBPF_TAG_RETURNED) * (RETURN_GRACE / RLBPF_TAG_RETURNED);
}

// The entry of `hash`, or else the best one to evict. `tag` is set to that entry's tag.
RLBPF_INLINE struct rlbpf_entry* scan_set(struct rlbpf_set* set, __u64 hash, __u64* tag) {
  // The entry to evict is picked without branches, which a flood of new sources would make unpredictable.
  __u64 weakest = ~0ULL >> 1;
#pragma unroll
  for (__u64 way = 0; way < RLBPF_WAYS; ++way) {
    // Read the time before the tag. A CPU that claims an entry writes the tag first, so this one cannot miss
    // both.
    const __u64 full_at = READ_ONCE(set->ways[way].full_at);
    *tag = READ_ONCE(set->ways[way].tag);
    if (((*tag ^ hash) & RLBPF_TAG_IDENTITY) == 0) return &set->ways[way];
    const __u64 excess = ((claim_to_stay(*tag, full_at) >> 3) << 2 | way) - weakest;
    __u64 is_less = (__s64)excess >> 63;
    KEEP_IN_REGISTER(is_less);
    weakest += excess & is_less;
  }
  struct rlbpf_entry* entry = &set->ways[weakest % RLBPF_WAYS];
  *tag = READ_ONCE(entry->tag);
  return entry;
}

RLBPF_INLINE bool is_entry_of(__u64 tag, __u64 hash) { return ((tag ^ hash) & RLBPF_TAG_IDENTITY) == 0; }

// Takes over an entry and sets its debt. False if another CPU changed the entry first.
RLBPF_INLINE bool claim_entry(struct rlbpf_entry* entry, __u64 old_tag, __u64 new_tag, __u64 now,
                              __u64 debt) {
  const __u64 old_full_at = READ_ONCE(entry->full_at);
  if (__sync_val_compare_and_swap(&entry->tag, old_tag, new_tag) != old_tag) return false;
  if (old_full_at > now) {
    *(volatile __u64*)&entry->full_at = now + debt;
  } else if (__sync_val_compare_and_swap(&entry->full_at, old_full_at, now + debt) != old_full_at) {
    // Other CPUs have drawn since the tag changed. Overwriting that would grant the burst twice.
    __sync_fetch_and_add(&entry->full_at, debt);
  }
  if (claim_to_stay(old_tag, old_full_at) > now && old_tag) {
    struct rlbpf_counters* totals = element(&counters, 0);
    if (totals) ++totals->evictions;
  }
  return true;
}

// An apply has changed the rate or the burst: what was owed then stays the same number of tokens.
__noinline __u64 repriced_debt(__u64 debt, __u32 old_terms, __u32 new_terms, __u64 depth) {
  const __s32 shift = (__s32)(new_terms >> 10 & 63) - (__s32)(old_terms >> 10 & 63);
  debt = debt / (1024 | (old_terms & 1023)) * (1024 | (new_terms & 1023));
  if (shift >= 0 && debt > depth >> shift) return depth;
  debt = shift >= 0 ? debt << shift : debt >> -shift;
  return debt < depth ? debt : depth;
}

RLBPF_INLINE void revisit_entry(struct rlbpf_entry* entry, __u64 tag, meter_t* meter) {
  const __u64 wanted = (tag & RLBPF_TAG_IDENTITY) | RLBPF_TAG_RETURNED | meter->terms;
  if (likely(tag == wanted) || __sync_val_compare_and_swap(&entry->tag, tag, wanted) != tag) return;
  const __u64 full_at = READ_ONCE(entry->full_at);
  if ((tag & RLBPF_TAG_TERMS) == meter->terms || full_at <= config.applied_at) return;
  entry->full_at =
      config.applied_at + repriced_debt(full_at - config.applied_at, tag, meter->terms, meter->depth);
}

// A draw on the ledger returns one of these, or else the tokens in the low 32 bits and the quanta to report
// (see usage.h) above them.
enum {
  DRAW_REFUSED = 0,
  DRAW_REFUSED_THIS_TICK = -1,  // asking again before the next tick could gain the source nothing
};

RLBPF_INLINE __u64 with_quanta(__u64 tokens, __u64 start, __u64 end) {
  return config.any_shared ? tokens | (quanta_within(start, end) & 0x7fffffff) << 32 : tokens;
}

// Takes `needed` tokens, and `spare` more while the bucket stays three quarters full: tokens stranded on
// a CPU then never cost a packet to a source within half its burst.
RLBPF_INLINE __s64 draw_from(struct rlbpf_entry* entry, meter_t* meter, __u64 now, __u32 needed,
                             __u32 spare) {
  const __u64 cost = cost_of(meter, needed);
  const __u64 depth = meter->depth;
  // A bucket that filled a moment ago keeps the part of a token earned since, or a burst of 1 would lose it.
  const __u64 carry = cost < 2 * config.tick ? cost : 2 * config.tick;
  __u64 full_at = READ_ONCE(entry->full_at);
#pragma nounroll
  for (int tries = 0; tries < MOST_SWAP_TRIES; ++tries) {
    // Another CPU's clock may be ahead of this one's, so times are compared and never subtracted blindly.
    const __u64 start = full_at + carry > now ? full_at : now;
    // A merged packet larger than the burst passes on debt, once the bucket is full.
    const __u64 due = start + (cost < depth ? cost : depth);
    if (due > now + depth) {
      const __u64 margin = 4 * config.tick;
      // A refusal is cached for the tick only if what the source earns meanwhile fits in its bucket, and is a
      // small part of it.
      const bool can_wait = cost + margin <= depth && config.tick <= cost + depth / LEAST_TICKS_TO_WAIT;
      return can_wait || due > now + depth + margin ? DRAW_REFUSED_THIS_TICK : DRAW_REFUSED;
    }
    __u64 tokens = needed;
    __u64 next = start + cost;
    if (spare && start + cost_of(meter, tokens + spare) <= now + depth / 4) {
      tokens += spare;
      next = start + cost_of(meter, tokens);
    }
    const __u64 seen = __sync_val_compare_and_swap(&entry->full_at, full_at, next);
    if (likely(seen == full_at)) return (__s64)with_quanta(tokens, start, next);
    full_at = seen;
  }
  // Under heavy contention an addition cannot fail, and any overdraft is repaid as debt.
  __sync_fetch_and_add(&entry->full_at, cost);
  return (__s64)with_quanta(needed, full_at, full_at + cost);
}
