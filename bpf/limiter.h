// The programs: one for each hook, for devices with and without an Ethernet header.
// Include a clock before this file.
#pragma once

#include <linux/pkt_cls.h>

#include "bucket.h"

// Never 0, which marks an unused hand.
RLBPF_INLINE __u32 kind_of(const struct packet* packet) {
  return packet->control << 2 | packet->is_v6 << 1 | 1;
}

// Counts the packet and says whether it goes on.
RLBPF_INLINE bool conclude(const struct packet* packet, __u32 rule, bool within_limit) {
  struct rlbpf_counters* totals = element(&counters, 0);
  KEEP_IN_REGISTER(rule);
  if (!totals || rule >= RLBPF_RULE_COUNT) return true;
  struct rlbpf_tally* tally = within_limit ? &totals->passed[rule] : &totals->refused[rule];
  tally->packets += packet->count;
  tally->bytes += packet->bytes;
  if (within_limit) return true;
  return !(rule < RLBPF_RULE_DENY ? config.rules[rule].enforced : config.deny_enforced);
}

// Everything that a remembered refusal does not settle. Global, so that it is verified once.
__noinline int judge_slowly(const struct packet* packet, struct hand* hand, int is_known, __u32 tick) {
  if (!packet || !hand) return true;
  if (!is_known) {
    *hand = (struct hand){.source = packet->source,
                          .candidates = packet->candidates,
                          .guesses = packet->guesses,
                          .kind = kind_of(packet),
                          .rule = choose_rule(packet),
                          .tick = tick};
  } else if (hand->tick != tick) {
    // An idle hand's loan lapses, or a client could hoard one at each of its addresses.
    if (tick - hand->tick > 1) hand->packets = hand->bytes = 0;
    hand->tick = tick;
    hand->refusing = hand->tick_packets = hand->tick_bytes = 0;
  }
  __u32 rule = hand->rule;
  KEEP_IN_REGISTER(rule);
  if (rule < RLBPF_RULE_DENY) return conclude(packet, rule, pay(hand, packet, rule));
  hand->refusing = rule == RLBPF_RULE_DENY;
  return conclude(packet, rule, rule != RLBPF_RULE_DENY);
}

RLBPF_INLINE bool judge(const struct packet* packet) {
  const __u64 folded =
      (packet->source.high * config.seeds[2] ^ packet->source.low) + packet->candidates * config.seeds[2];
  struct hand* hand = element(&hands, ((folded ^ folded >> 32) * config.seeds[3]) >> (64 - RLBPF_HAND_BITS));
  if (!hand) return true;
  const __u32 tick = clock_tick();
  const bool is_known = hand->source.low == packet->source.low && hand->source.high == packet->source.high &&
                        hand->candidates == packet->candidates && hand->guesses == packet->guesses &&
                        hand->kind == kind_of(packet);
  if (likely(is_known && hand->refusing && hand->tick == tick)) return conclude(packet, hand->rule, false);
  const struct packet copy = *packet;
  return judge_slowly(&copy, hand, is_known, tick);
}

RLBPF_INLINE bool passes(void* context, enum hook hook, bool has_ethernet) {
  struct packet common = {.count = 1};
  if (likely(parse_common(context, hook, has_ethernet, &common))) return judge(&common);
  struct packet other = {};
  const bool has_source = hook == HOOK_XDP ? parse_any_xdp(context, has_ethernet, &other)
                                           : parse_any_tc(context, has_ethernet, &other);
  return has_source ? judge(&other) : conclude(&other, RLBPF_RULE_UNMATCHED, true);
}

SEC("xdp.frags")
int rlbpf_xdp(struct xdp_md* xdp) { return passes(xdp, HOOK_XDP, true) ? XDP_PASS : XDP_DROP; }

SEC("xdp.frags")
int rlbpf_xdp_ip(struct xdp_md* xdp) { return passes(xdp, HOOK_XDP, false) ? XDP_PASS : XDP_DROP; }

// TC_ACT_UNSPEC hands the packet to the filters that follow, where TC_ACT_OK would hide it from them.
SEC("tc")
int rlbpf_tc(struct __sk_buff* skb) { return passes(skb, HOOK_TC, true) ? TC_ACT_UNSPEC : TC_ACT_SHOT; }

SEC("tc")
int rlbpf_tc_ip(struct __sk_buff* skb) { return passes(skb, HOOK_TC, false) ? TC_ACT_UNSPEC : TC_ACT_SHOT; }

char LICENSE[] SEC("license") = "Dual MIT/GPL";
