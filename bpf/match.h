// From a source and its candidate rules to the one rule or list that applies.
#pragma once

#include "parse.h"

enum { MOST_SEARCH_STEPS = 24 };

RLBPF_INLINE __u32 v4_class(__u32 address) {
  const struct rlbpf_span* span = element(&spans, address >> config.v4_index_shift);
  if (!span) return 0;
  __u32 first = span->first;
  __u32 last = span->last;
  for (int step = 0; step < MOST_SEARCH_STEPS && first < last; ++step) {
    const __u32 middle = (first + last + 1) / 2;
    const struct rlbpf_v4_range* range = element(&v4_ranges, middle);
    if (!range) return 0;
    if (range->start <= address) {
      first = middle;
    } else {
      last = middle - 1;
    }
  }
  const struct rlbpf_v4_range* found = element(&v4_ranges, first);
  return found ? found->class_index : 0;
}

RLBPF_INLINE __u32 v6_class(__u64 high, __u64 low) {
  // Read through a map, since the verifier would walk every path of a search whose bounds it knows.
  const struct rlbpf_span* span = element(&spans, 1U << (32 - config.v4_index_shift));
  if (!span) return 0;
  __u32 first = span->first;
  __u32 last = span->last;
  for (int step = 0; step < MOST_SEARCH_STEPS && first < last; ++step) {
    const __u32 middle = (first + last + 1) / 2;
    const struct rlbpf_v6_range* range = element(&v6_ranges, middle);
    if (!range) return 0;
    if (range->start_high < high || (range->start_high == high && range->start_low <= low)) {
      first = middle;
    } else {
      last = middle - 1;
    }
  }
  const struct rlbpf_v6_range* found = element(&v6_ranges, first);
  return found ? found->class_index : 0;
}

RLBPF_INLINE __u32 lowest_bit(__u64 mask) {
  __u64 below = (mask - 1) & ~mask;
  below -= (below >> 1) & 0x5555555555555555ULL;
  below = (below & 0x3333333333333333ULL) + ((below >> 2) & 0x3333333333333333ULL);
  below = (below + (below >> 4)) & 0x0f0f0f0f0f0f0f0fULL;
  return (below * 0x0101010101010101ULL) >> 56 & 63;
}

// Global, so that it is verified once.
__noinline __u32 strictest_of(__u64 rules) {
  for (int rank = 0; rank < RLBPF_MOST_USER_RULES; ++rank) {
    const __u32 rule = config.strictest_first[rank] & 63;
    if (rules >> rule & 1) return rule;
  }
  return 0;
}

// The first rule that matches. If some are uncertain, it is the strictest of those up to the first certain
// one, so that hiding a header gains a sender nothing.
RLBPF_INLINE __u32 first_rule(__u64 rules, __u64 uncertain) {
  if (likely(!uncertain)) return lowest_bit(rules);
  const __u64 certain = rules & ~uncertain;
  return strictest_of(rules & (certain ^ (certain - 1))) & 63;
}

// A NAT64 client's IPv4 address adds its rules to `address_class`, and has the last word on the lists.
// Global, so that it is verified once.
__noinline int add_v4_class(__u32 address, struct rlbpf_address_class* address_class) {
  const struct rlbpf_address_class* own = element(&address_classes, v4_class(address));
  if (!own || !address_class) return 0;
  address_class->rules |= own->rules;
  if (own->list != RLBPF_RULE_UNMATCHED) address_class->list = own->list;
  return 0;
}

RLBPF_INLINE __u32 choose_rule(const struct packet* packet) {
  const __u64 low = bpf_be64_to_cpu(packet->source.low);
  __u32 index = 0;
  if (packet->is_v6) {
    if (config.v6_ranges) index = v6_class(bpf_be64_to_cpu(packet->source.high), low);
  } else if (config.v4_ranges) {
    index = v4_class((__u32)low);
  }
  struct rlbpf_address_class address_class = {config.unlisted_rules, RLBPF_RULE_UNMATCHED};
  if (index) {
    const struct rlbpf_address_class* listed = element(&address_classes, index);
    if (!listed) return RLBPF_RULE_UNMATCHED;
    address_class = *listed;
  }
  if (config.v4_ranges && is_nat64(packet)) add_v4_class((__u32)low, &address_class);
  if (address_class.list == RLBPF_RULE_ALLOW) return RLBPF_RULE_ALLOW;
  const bool denied = address_class.list == RLBPF_RULE_DENY;
  // Feeds often list private ranges, and with them the host's own router.
  if (denied && config.deny_enforced) return packet->control ?: RLBPF_RULE_DENY;
  const __u64 rules = packet->candidates & address_class.rules;
  if (!rules) return denied ? RLBPF_RULE_DENY : RLBPF_RULE_UNMATCHED;
  const __u32 rule = first_rule(rules, packet->uncertain);
  // A deny list that only detects must not free a source from a rule that blocks.
  if (config.rules[rule].enforced) return packet->control ?: rule;
  return denied ? RLBPF_RULE_DENY : rule;
}
