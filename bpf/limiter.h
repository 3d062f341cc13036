// The programs: one for each hook, for devices with and without an Ethernet header.
// Include a clock before this file.
#pragma once

#include <linux/pkt_cls.h>

#include "ban.h"
#include "capture.h"
#include "entrance.h"
#include "frame.h"
#include "handshake.h"

enum verdict {
  VERDICT_DROP,
  VERDICT_PASS,
  VERDICT_CONNECT,  // a SYN that a rule for handshakes lets in, which the cookie stage may answer
};

// The packet's IP version and control rule, for flow_entry.state. Never 0, which marks an unused entry.
RLBPF_INLINE __u32 kind_of(const struct packet* packet) {
  return packet->control << 2 | packet->is_v6 << 1 | 1;
}

RLBPF_INLINE enum verdict drop_banned(const struct packet* packet, __u32 counter) {
  __u64* dropped = element(&ban_words, RLBPF_BAN_FILTER_WORDS + counter);
  if (dropped) __sync_fetch_and_add(dropped, packet->count);
  count(packet, RLBPF_RULE_BAN, false);
  return VERDICT_DROP;
}

// Decides a packet for which the flow cache holds no refusal from this tick.
RLBPF_INLINE int decide_uncached(void* context, enum hook hook, const struct packet* packet,
                                 struct flow_entry* entry, int same_flow, __u64 state) {
  if (!packet || !entry) return VERDICT_PASS;
  const __u64 banned_state = state | ENTRY_BANNED | (__u32)packet->port << ENTRY_PORT_SHIFT;
  if (same_flow && (entry->state & ~(__u64)ENTRY_AT_ENTRANCE) == banned_state &&
      (!(entry->state & ENTRY_AT_ENTRANCE) || find_entrance(context, hook, packet, entry->destination)))
    return drop_banned(packet, entry->packets);
  keep_sampling(state >> 32);
  const __u32 ticks_idle = (state >> 32) - (entry->state >> 32);
  if (!same_flow || (__u32)state != ((__u32)entry->state & ~ENTRY_REFUSING)) {
    __u64 chosen = choose_rule(packet);
    KEEP_IN_REGISTER(chosen);
    *entry = (struct flow_entry){
        .source = packet->source,
        .candidates = packet->candidates,
        .uncertain = packet->uncertain,
        .rule = chosen,
        .refused_pass = !(chosen < RLBPF_RULE_DENY ? config.rules[chosen].enforced : config.deny_enforced)};
  } else if (ticks_idle != 0) {
    // An idle entry's loan lapses, or a client could hoard one at each of its addresses.
    if (ticks_idle > 1) entry->packets = entry->bytes = 0;
    entry->tick_packets = entry->tick_bytes = entry->clear_of_bans = 0;
  }
  if (config.bans_enforced && !entry->clear_of_bans && entry->rule != RLBPF_RULE_ALLOW) {
    const int counter = find_client_ban(packet);
    if (counter >= ONLY_AT_ENTRANCES) {
      const __u64 destination = find_entrance(context, hook, packet, 0);
      if (destination) {
        entry->state = banned_state | ENTRY_AT_ENTRANCE;
        entry->destination = destination;
        entry->packets = counter - ONLY_AT_ENTRANCES;
        return drop_banned(packet, entry->packets);
      }
    } else if (counter >= 0 && packet->control) {
      // A wide ban may cover the host's own router, so control packets such as ARP are limited and not
      // dropped.
      if (entry->rule != packet->control) entry->packets = entry->bytes = 0;
      entry->rule = packet->control;
      entry->refused_pass = 0;
    } else if (counter >= 0) {
      entry->state = banned_state;
      entry->packets = counter;
      return drop_banned(packet, counter);
    }
    entry->clear_of_bans = counter == NOT_BANNED;
  }
  __u64 rule = entry->rule;
  KEEP_IN_REGISTER(rule);
  entry->state = state | (rule == RLBPF_RULE_DENY ? ENTRY_REFUSING : 0);
  const bool within_limit = rule >= RLBPF_RULE_DENY   ? rule != RLBPF_RULE_DENY
                            : counts_handshakes(rule) ? may_connect(packet, rule)
                                                      : pay(entry, packet, rule);
  count(packet, rule, within_limit);
  if (config.syn_cookies && within_limit && counts_handshakes(rule) && !entry->refused_pass)
    return VERDICT_CONNECT;
  return within_limit || entry->refused_pass ? VERDICT_PASS : VERDICT_DROP;
}

// Global, so that they are verified once.
__noinline int decide_uncached_xdp(struct xdp_md* xdp, const struct packet* packet, struct flow_entry* entry,
                                   int same_flow, __u64 state) {
  return decide_uncached(xdp, HOOK_XDP, packet, entry, same_flow, state);
}

__noinline int decide_uncached_tc(struct __sk_buff* skb, const struct packet* packet,
                                  struct flow_entry* entry, int same_flow, __u64 state) {
  return decide_uncached(skb, HOOK_TC, packet, entry, same_flow, state);
}

RLBPF_INLINE enum verdict decide(void* context, enum hook hook, const struct packet* packet) {
  const __u64 state = (__u64)clock_tick() << 32 | kind_of(packet);
  const __u64 folded = (packet->source.high + packet->candidates) * config.seeds[2] ^ packet->source.low;
  struct flow_entry* entry =
      element(&flow_cache, ((folded ^ folded >> 32) * config.seeds[3]) >> (64 - RLBPF_FLOW_CACHE_BITS));
  if (!entry) return VERDICT_PASS;
  const bool same_flow = entry->source.low == packet->source.low &&
                         entry->source.high == packet->source.high &&
                         entry->candidates == packet->candidates && entry->uncertain == packet->uncertain;
  if (likely(same_flow && entry->state == (state | ENTRY_REFUSING))) {
    count(packet, entry->rule, false);
    return entry->refused_pass ? VERDICT_PASS : VERDICT_DROP;
  }
  const struct packet copy = *packet;
  return hook == HOOK_XDP ? decide_uncached_xdp(context, &copy, entry, same_flow, state)
                          : decide_uncached_tc(context, &copy, entry, same_flow, state);
}

RLBPF_INLINE enum verdict decide_frame(void* context, enum hook hook, bool has_ethernet) {
  struct packet common = {.count = 1};
  if (likely(parse_common(context, hook, has_ethernet, &common))) return decide(context, hook, &common);
  struct packet other = {};
  struct handshake handshake = {};
  const bool has_source = hook == HOOK_XDP ? parse_any_xdp(context, has_ethernet, &other, &handshake)
                                           : parse_any_tc(context, has_ethernet, &other, &handshake);
  if (config.handshake_rules && handshake.name && !pay_for_handshake(&other, &handshake)) return VERDICT_DROP;
  if (has_source) return decide(context, hook, &other);
  count(&other, RLBPF_RULE_UNMATCHED, true);
  return VERDICT_PASS;
}

RLBPF_INLINE int run_at_xdp(struct xdp_md* xdp, bool has_ethernet) {
  const enum verdict verdict = decide_frame(xdp, HOOK_XDP, has_ethernet);
  if (verdict == VERDICT_DROP) {
    if (config.capturing) capture_drop(xdp, HOOK_XDP, has_ethernet);
    return XDP_DROP;
  }
  // The tail call returns only if no daemon has installed the cookie stage.
  if (config.syn_cookies && has_ethernet && verdict == VERDICT_CONNECT) bpf_tail_call(xdp, &cookie_stage, 0);
  return XDP_PASS;
}

RLBPF_INLINE int run_at_tc(struct __sk_buff* skb, bool has_ethernet) {
  // TC_ACT_UNSPEC hands the packet to the filters that follow, where TC_ACT_OK would hide it from them.
  if (decide_frame(skb, HOOK_TC, has_ethernet) != VERDICT_DROP) return TC_ACT_UNSPEC;
  if (config.capturing) capture_drop(skb, HOOK_TC, has_ethernet);
  return TC_ACT_SHOT;
}

SEC("xdp.frags")
int rlbpf_xdp(struct xdp_md* xdp) { return run_at_xdp(xdp, true); }

SEC("xdp.frags")
int rlbpf_xdp_ip(struct xdp_md* xdp) { return run_at_xdp(xdp, false); }

SEC("tc")
int rlbpf_tc(struct __sk_buff* skb) { return run_at_tc(skb, true); }

SEC("tc")
int rlbpf_tc_ip(struct __sk_buff* skb) { return run_at_tc(skb, false); }

char LICENSE[] SEC("license") = "Dual MIT/GPL";
