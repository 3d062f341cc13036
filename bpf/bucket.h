// Token buckets. A packet is paid for from this CPU's loan if that is enough, and otherwise from the ledger.
#pragma once

#include "ledger.h"
#include "match.h"

typedef const volatile struct rlbpf_rule rule_t;

// A loan is at most this fraction of what the CPU has passed for the source in this tick.
enum { LOAN_DIVISOR = 16 };

RLBPF_INLINE __u64 ledger_now(meter_t* meter) { return clock_ns(meter->precise) << RLBPF_TIME_SHIFT; }

RLBPF_INLINE __u64 new_tag(__u64 hash, meter_t* meter) { return (hash & RLBPF_TAG_IDENTITY) | meter->terms; }

RLBPF_INLINE struct rlbpf_set* set_of(__u64 bucket_hash) {
  return element(&ledger, rlbpf_source_set(bucket_hash, config.source_sets));
}

// A source's entry, or null if it has none. `tag` is what the entry held.
RLBPF_INLINE struct rlbpf_entry* find_entry(__u64 source_hash, meter_t* meter, __u64* tag) {
  const __u64 hash = rlbpf_bucket_hash(source_hash, meter->salt);
  struct rlbpf_set* set = set_of(hash);
  if (!set) return 0;
  struct rlbpf_entry* entry = scan_set(set, hash, tag);
  return is_entry_of(*tag, hash) ? entry : 0;
}

RLBPF_INLINE __s64 admit_new_source(meter_t* meter) {
  const __u64 hash = rlbpf_mix(meter->salt);
  struct rlbpf_set* set = element(&ledger, hash % RLBPF_RESERVED_SETS);
  if (!set) return 1;
  const __u64 now = ledger_now(meter);
  __u64 tag = 0;
  struct rlbpf_entry* entry = scan_set(set, hash, &tag);
  if (is_entry_of(tag, hash)) {
    revisit_entry(entry, tag, meter);
  } else {
    claim_entry(entry, tag, new_tag(hash, meter), now, 0);
  }
  return draw_from(entry, meter, now, 1, 0);
}

// Draws on one of a rule's two buckets. Global, so that it is verified once.
__noinline __s64 draw(__u64 source_hash, __u32 rule_index, int in_bytes, __u32 needed, __u32 recent) {
  if (rule_index >= RLBPF_RULE_DENY) return needed;
  rule_t* rule = &config.rules[rule_index];
  meter_t* meter = in_bytes ? &rule->bytes : &rule->packets;
  const __u64 hash = rlbpf_bucket_hash(source_hash, meter->salt);
  struct rlbpf_set* set = set_of(hash);
  if (!set) return needed;
  const __u64 now = ledger_now(meter);
  __u64 tag = 0;
  struct rlbpf_entry* entry = scan_set(set, hash, &tag);
  if (is_entry_of(tag, hash)) {
    revisit_entry(entry, tag, meter);
  } else {
    const bool is_first_bucket = !in_bytes || !rule->packets.price;
    if (rule->new_sources.price && is_first_bucket) {
      const __s64 admitted = admit_new_source(&rule->new_sources);
      if (admitted <= 0) return admitted;
    }
    if (claim_entry(entry, tag, new_tag(hash, meter), now, cost_of(meter, needed))) return needed;
    if (!is_entry_of(READ_ONCE(entry->tag), hash)) return needed;
  }
  const __u32 spare = recent / LOAN_DIVISOR;
  return draw_from(entry, meter, now, needed, spare < meter->most_loan ? spare : meter->most_loan);
}

// Returns packet tokens to the ledger. Global, so that it is verified once.
__noinline int refund(__u64 source_hash, __u32 rule_index, __u32 tokens) {
  if (rule_index >= RLBPF_RULE_DENY) return 0;
  meter_t* meter = &config.rules[rule_index].packets;
  __u64 tag = 0;
  struct rlbpf_entry* entry = find_entry(source_hash, meter, &tag);
  if (entry) __sync_fetch_and_add(&entry->full_at, -cost_of(meter, tokens));
  return 0;
}

RLBPF_INLINE struct rlbpf_address client_of(const struct packet* packet, __u32 rule_index) {
  // All of a link's neighbours share a prefix, so they count by the whole address.
  if (rule_index == RLBPF_RULE_NEIGHBOURS) return packet->source;
  if (is_nat64(packet)) return (struct rlbpf_address){0, without_nat64(packet).source.low & config.v4_mask};
  return (struct rlbpf_address){packet->source.high & config.v6_mask_high,
                                packet->source.low & (packet->is_v6 ? config.v6_mask_low : config.v4_mask)};
}

RLBPF_INLINE __u64 hash_of(struct rlbpf_address client) {
  return rlbpf_source_hash(config.seeds[0], config.seeds[1], client.high, client.low);
}

// Takes the packet's tokens from its rule's buckets. False if they have too few.
RLBPF_INLINE bool pay(struct flow_entry* entry, const struct packet* packet, __u32 rule_index) {
  rule_t* rule = &config.rules[rule_index];
  const __u32 packets = rule->packets.price ? packet->count : 0;
  const __u32 bytes = rule->bytes.price ? packet->bytes : 0;
  if (entry->packets < packets || entry->bytes < bytes) {
    const struct rlbpf_address client = client_of(packet, rule_index);
    const __u64 hash = hash_of(client);
    __s64 drawn = 1;
    __u64 drawn_packets = 0;
    __u64 drawn_bytes = 0;
    if (entry->packets < packets) {
      drawn = draw(hash, rule_index, false, packets - entry->packets, entry->tick_packets);
      if (drawn > 0) drawn_packets = drawn;
    }
    if (drawn > 0 && entry->bytes < bytes) {
      drawn = draw(hash, rule_index, true, bytes - entry->bytes, entry->tick_bytes);
      if (drawn > 0) drawn_bytes = drawn;
    }
    if (drawn <= 0) {
      // A refused packet costs nothing, and tokens kept here would be lost with the entry.
      if (drawn_packets) refund(hash, rule_index, drawn_packets);
      if (drawn == DRAW_REFUSED_THIS_TICK) entry->state |= ENTRY_REFUSING;
      return false;
    }
    entry->packets += drawn_packets;
    entry->bytes += drawn_bytes;
    if (config.any_shared && rule->shared) {
      if (drawn_packets >> 32)
        report_usage(client, rlbpf_bucket_hash(hash, rule->packets.salt), rule_index, false,
                     drawn_packets >> 32);
      if (drawn_bytes >> 32)
        report_usage(client, rlbpf_bucket_hash(hash, rule->bytes.salt), rule_index, true, drawn_bytes >> 32);
    }
  }
  entry->packets -= packets;
  entry->bytes -= bytes;
  entry->tick_packets += packets;
  entry->tick_bytes += bytes;
  return true;
}
