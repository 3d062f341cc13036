// What the BPF programs and the daemon share. Compiled as C and as C++.
#pragma once

#include <linux/types.h>

#ifdef __cplusplus
#define RLBPF_ASSERT_SIZE(type, size) static_assert(sizeof(struct type) == (size))
#else
#define RLBPF_ASSERT_SIZE(type, size) _Static_assert(sizeof(struct type) == (size), #type)
#endif

enum {
  // The version of the pinned maps. Raise it whenever their structs, the hash or the unit of time change.
  RLBPF_LAYOUT_VERSION = 1,

  // Ledger time runs in 1/32 ns: fine enough to price a small packet at 400 Gbit/s, and good for 18 years.
  RLBPF_TIME_SHIFT = 5,
  // Use of a shared rule is measured as the time that the bucket needs to refill, in quanta of about 17 ms.
  RLBPF_QUANTUM_SHIFT = 29,
  RLBPF_WAYS = 4,
  // The ledger's first sets hold the new_sources budgets, out of reach of eviction by sources.
  RLBPF_RESERVED_SETS = 1024,
  RLBPF_FLOW_CACHE_BITS = 11,
  RLBPF_FRAGMENT_BITS = 12,
  RLBPF_HANDSHAKE_BITS = 12,
  RLBPF_MOST_CONDITIONS = 256,  // of each kind, over all rules
  RLBPF_SAMPLES = 512,
  RLBPF_MOST_USER_RULES = 64,
  RLBPF_MOST_BANS = 1 << 17,
  RLBPF_MOST_BAN_PORTS = 16,
  RLBPF_MOST_ENTRANCES = 1 << 14,
  // The ban_words map holds a filter, with a bit for each IPv4 /22 and each hash of an IPv6 /32, and then a
  // drop counter for each ban.
  RLBPF_BAN_V4_SHIFT = 10,
  RLBPF_BAN_V6_BITS = 18,
  // The filter's last word is 0 if there is no ban, which then spares each new source a cache miss.
  RLBPF_BAN_ANY_WORD = ((1 << (32 - RLBPF_BAN_V4_SHIFT)) + (1 << RLBPF_BAN_V6_BITS)) / 64,
  RLBPF_BAN_FILTER_WORDS = RLBPF_BAN_ANY_WORD + 1,
  RLBPF_BAN_WORDS = RLBPF_BAN_FILTER_WORDS + RLBPF_MOST_BANS,
};

// What became of a packet: the index of one of the policy's rules, or one of these.
enum {
  RLBPF_RULE_NEIGHBOURS = RLBPF_MOST_USER_RULES,  // ARP, neighbour discovery and MLD
  RLBPF_RULE_PATH_MTU,
  RLBPF_RULE_DENY,
  RLBPF_RULE_ALLOW,
  RLBPF_RULE_UNMATCHED,
  RLBPF_RULE_BAN,
  RLBPF_RULE_COUNT,
};

// A ledger entry's tag, from the top: 39 bits of the keyed hash, a bit for a source seen more than once, and
// the terms that `full_at` was computed with: an 8-bit digest of the burst, and the price as a 16-bit float.
#define RLBPF_TAG_IDENTITY 0xfffffffffe000000ULL
#define RLBPF_TAG_RETURNED 0x0000000001000000ULL
#define RLBPF_TAG_TERMS 0x0000000000ffffffULL

struct rlbpf_entry {
  __u64 tag;      // 0 if the entry is free
  __u64 full_at;  // when the bucket will be full again
};

// One cache line.
struct rlbpf_set {
  struct rlbpf_entry ways[RLBPF_WAYS];
};
RLBPF_ASSERT_SIZE(rlbpf_set, 64);

// Pinned beside the ledger. The version stays first in every layout.
struct rlbpf_ledger_header {
  __u32 version;
  __u32 source_sets;
  __u64 seeds[4];
};
RLBPF_ASSERT_SIZE(rlbpf_ledger_header, 40);

// The rate and burst of one token bucket. A token is a packet or a byte, and its price is the time to earn
// it.
struct rlbpf_meter {
  __u64 price;  // n tokens take (n * price) >> price_shift to earn; 0 if the rule has no such bucket
  __u64 depth;  // the time that the burst takes to earn
  __u64 salt;   // from the rule's name, so that buckets outlast a reordering
  __u32 terms;
  __u32 price_shift;
  __u32 most_loan;
  __u32 precise;  // the burst is too shallow for the coarse clock
};
RLBPF_ASSERT_SIZE(rlbpf_meter, 40);

struct rlbpf_rule {
  struct rlbpf_meter packets;
  struct rlbpf_meter bytes;
  struct rlbpf_meter new_sources;
  __u32 enforced;
  __u32 shared;  // the daemon is told what its sources use
};
RLBPF_ASSERT_SIZE(rlbpf_rule, 128);

// In network order. IPv4 is in its IPv4-mapped form.
struct rlbpf_address {
  __u64 high;
  __u64 low;
};

struct rlbpf_destination {
  struct rlbpf_address network;
  struct rlbpf_address mask;
  __u64 is_v6;
  __u64 rules;
};

struct rlbpf_source_ports {
  __u32 first;
  __u32 last;
  __u64 rules;
};

struct rlbpf_interface {
  __u64 index;
  __u64 rules;
};

// Constant for the life of a loaded program, so the verifier prunes what a policy does not use.
// Bit i of a rule mask says that rule i could match.
struct rlbpf_config {
  // The verifier prunes a branch but keeps its load, so what every packet tests shares a cache line.
  __u64 seeds[4];
  __u64 handshake_rules;    // count finished handshakes
  __u64 conditional_rules;  // test a destination, a source port, an interface or for a reply
  __u64 interface_rules;
  __u32 syn_cookies;  // the cookie stage may answer SYNs
  __u32 capturing;    // dropped packets are copied to the daemon
  __u64 tick;         // the coarse clock's step, in ledger time
  __u64 applied_at;   // in ledger time: a changed rate counts from here
  __u64 v4_mask;      // these three in network order, over a struct rlbpf_address
  __u64 v6_mask_high;
  __u64 v6_mask_low;
  __u64 all_rules;
  __u64 portless_rules;  // match without looking at ports
  __u64 syn_rules;       // match a packet that opens a TCP connection
  __u64 not_syn_rules;   // match any other packet
  __u64 bandwidth_rules;
  __u64 unlisted_rules;  // match a source outside every range
  __u32 source_sets;
  __u32 v4_ranges;  // 0 if no IPv4 address is listed
  __u32 v6_ranges;
  __u32 v4_index_shift;
  __u32 deny_enforced;
  __u32 any_shared;
  __u64 bans_enforced;
  __u8 strictest_first[RLBPF_MOST_USER_RULES];  // indexes of rules
  struct rlbpf_rule rules[RLBPF_RULE_DENY];
  __u64 protocol_rules[256];
  __u64 port_rules[65536];

  __u64 destination_rules;
  __u64 source_port_rules;
  __u64 reply_rules;
  __u64 not_reply_rules;
  __u32 destination_count;
  __u32 source_port_count;
  __u16 first_local_port;  // of those that the kernel gives to outgoing connections
  __u16 last_local_port;
  __u32 sent_sequence_at;  // the offset of snt_isn in struct tcp_request_sock; 0 if the kernel does not say
  __u32 interface_count;
  struct rlbpf_interface interfaces[RLBPF_MOST_CONDITIONS];
  struct rlbpf_destination destinations[RLBPF_MOST_CONDITIONS];
  struct rlbpf_source_ports source_ports[RLBPF_MOST_CONDITIONS];
};

// Address lists are disjoint, sorted ranges. Each names the class of the sources within it.
struct rlbpf_v4_range {
  __u32 start;
  __u32 class_index;
};

// The first and last range that some addresses can fall in. There is a span for each value of an IPv4
// address's top bits, and after those one for all of IPv6.
struct rlbpf_span {
  __u32 first;
  __u32 last;
};

struct rlbpf_v6_range {
  __u64 start_high;
  __u64 start_low;
  __u64 class_index;
};

// What the policy says of a source, whatever it sends.
struct rlbpf_address_class {
  __u64 rules;  // those whose `sources` match
  __u64 list;   // RLBPF_RULE_ALLOW, RLBPF_RULE_DENY or RLBPF_RULE_UNMATCHED
};

struct rlbpf_tally {
  __u64 packets;
  __u64 bytes;
};

struct rlbpf_sample {
  struct rlbpf_address source;
  __u32 packets;
  __u16 rule;
  __u16 refused;
};

struct rlbpf_counters {
  __s32 until_sample;
  __s32 stride;
  __u32 mean_stride;
  __u32 sampled_tick;
  __u64 samples_taken;
  __u64 evictions;
  struct rlbpf_tally passed[RLBPF_RULE_COUNT];
  struct rlbpf_tally refused[RLBPF_RULE_COUNT];  // dropped, or only detected
  struct rlbpf_sample samples[RLBPF_SAMPLES];
};

// The key and the value of the pinned trie of bans. The name of its pin carries their version.
struct rlbpf_ban_key {
  __u32 length;  // over the IPv4-mapped form
  __u8 address[16];
};

struct rlbpf_ban {
  __u64 until;  // in nanoseconds of the monotonic clock
  __u32 counter;
  __u16 length;
  __u16 port_ranges;  // 0 covers all traffic
  __u16 ports[RLBPF_MOST_BAN_PORTS][2];
};
RLBPF_ASSERT_SIZE(rlbpf_ban, 80);

// An address and port, as they arrive, that lead to one of the daemon's listeners. The key of a pinned map.
struct rlbpf_entrance {
  struct rlbpf_address address;
  __u64 port;
};
RLBPF_ASSERT_SIZE(rlbpf_entrance, 24);

struct rlbpf_usage {
  struct rlbpf_address client;
  __u64 bucket_hash;
  __u32 quanta;
  __u16 rule;
  __u16 in_bytes;
};

#define RLBPF_INLINE static inline __attribute__((always_inline, unused))

RLBPF_INLINE __u64 rlbpf_mix(__u64 value) {
  value = (value ^ (value >> 32)) * 0xd6e8feb86659fd93ULL;
  value = (value ^ (value >> 32)) * 0xd6e8feb86659fd93ULL;
  return value ^ (value >> 32);
}

// The address must already be masked to the prefix that clients are counted by.
RLBPF_INLINE __u64 rlbpf_source_hash(__u64 seed_a, __u64 seed_b, __u64 high, __u64 low) {
  return (high ? rlbpf_mix(high ^ seed_a) : seed_b) ^ low;
}

RLBPF_INLINE __u64 rlbpf_bucket_hash(__u64 source_hash, __u64 salt) { return rlbpf_mix(source_hash + salt); }

RLBPF_INLINE __u32 rlbpf_source_set(__u64 bucket_hash, __u32 source_sets) {
  return RLBPF_RESERVED_SETS + (__u32)(((__u64)(__u32)bucket_hash * source_sets) >> 32);
}

// An address's bit in the ban filter. `top` is its first 32 bits.
RLBPF_INLINE __u32 rlbpf_ban_filter_bit(__u32 top, int is_v6) {
  if (!is_v6) return top >> RLBPF_BAN_V4_SHIFT;
  return (1U << (32 - RLBPF_BAN_V4_SHIFT)) + (top * 2654435761U >> (32 - RLBPF_BAN_V6_BITS));
}

// Whether a ban applies only at entrances. It is marked by an empty last port range, from 1 to 0. Earlier
// releases never read that far, and use the ranges before it.
RLBPF_INLINE int rlbpf_bans_entrances(const struct rlbpf_ban* ban) {
  return ban->ports[RLBPF_MOST_BAN_PORTS - 1][0] > ban->ports[RLBPF_MOST_BAN_PORTS - 1][1];
}

RLBPF_INLINE __u64 rlbpf_cost(__u64 tokens, __u64 price, __u32 price_shift) {
  return (tokens * price + (1ULL << price_shift) - 1) >> price_shift;
}
