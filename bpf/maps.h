// Only the ledger and the bans are pinned. Every other map belongs to one loaded program and so to one
// policy, which is why replacing the program switches rules and lists in one step.
#pragma once

#include "array.h"

enum {
  ENTRY_REFUSING = 1 << 30,
  ENTRY_BANNED = 1 << 29,       // for the tick and the port in `state`; `packets` is then the ban's counter
  ENTRY_AT_ENTRANCE = 1 << 28,  // that ban is known to hold only for `destination`
  ENTRY_PORT_SHIFT = 12,
};

// An entry of the flow cache: what one CPU remembers of one source and kind of packet, so that most packets
// need nothing shared.
struct flow_entry {
  struct rlbpf_address source;
  __u64 candidates;
  __u64 uncertain;
  __u64 state;  // the kind of packet, the tick above it, and ENTRY_REFUSING if it is refused for that tick
  __u32 rule;
  __u16 refused_pass;   // the rule only detects
  __u16 clear_of_bans;  // until the tick changes
  __u32 packets;        // borrowed tokens
  __u32 bytes;
  union {
    struct {
      __u32 tick_packets;  // passed during this tick
      __u32 tick_bytes;
    };
    __u64 destination;  // a digest of the address, with ENTRY_AT_ENTRANCE
  };
};
RLBPF_ASSERT_SIZE(flow_entry, 64);

// The rules that a datagram's first fragment could match. CPUs write it without a lock: `check` is the
// datagram's hash xor `candidates`, so a torn note reads as no note.
struct fragment_note {
  __u64 check;
  __u64 candidates;
};

// In a section of its own, as the compiler adds its constants to .rodata.
const volatile struct rlbpf_config config SEC(".rodata.config");

// Maps that grow with the policy or with a flag are declared with one entry, and resized by the daemon.
ARRAY_MAP(ledger, BPF_MAP_TYPE_ARRAY, struct rlbpf_set, 1, BPF_F_MMAPABLE);
ARRAY_MAP(spans, BPF_MAP_TYPE_ARRAY, struct rlbpf_span, 1, BPF_F_MMAPABLE);
ARRAY_MAP(v4_ranges, BPF_MAP_TYPE_ARRAY, struct rlbpf_v4_range, 1, BPF_F_MMAPABLE);
ARRAY_MAP(v6_ranges, BPF_MAP_TYPE_ARRAY, struct rlbpf_v6_range, 1, BPF_F_MMAPABLE);
ARRAY_MAP(address_classes, BPF_MAP_TYPE_ARRAY, struct rlbpf_address_class, 1, BPF_F_MMAPABLE);
ARRAY_MAP(fragments, BPF_MAP_TYPE_ARRAY, struct fragment_note, 1 << RLBPF_FRAGMENT_BITS, 0);
ARRAY_MAP(handshakes, BPF_MAP_TYPE_ARRAY, __u64, 1 << RLBPF_HANDSHAKE_BITS, 0);
ARRAY_MAP(flow_cache, BPF_MAP_TYPE_PERCPU_ARRAY, struct flow_entry, 1 << RLBPF_FLOW_CACHE_BITS, 0);
ARRAY_MAP(counters, BPF_MAP_TYPE_PERCPU_ARRAY, struct rlbpf_counters, 1, 0);
// The slot for the SYN cookie program. The kernel empties it when the daemon exits.
ARRAY_MAP(cookie_stage, BPF_MAP_TYPE_PROG_ARRAY, __u32, 1, 0);

ARRAY_MAP(ban_words, BPF_MAP_TYPE_ARRAY, __u64, RLBPF_BAN_WORDS, BPF_F_MMAPABLE);

struct {
  __uint(type, BPF_MAP_TYPE_LPM_TRIE);
  __type(key, struct rlbpf_ban_key);
  __type(value, struct rlbpf_ban);
  __uint(max_entries, RLBPF_MOST_BANS);
  __uint(map_flags, BPF_F_NO_PREALLOC);
} bans SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __type(key, struct rlbpf_entrance);
  __type(value, __u32);  // 1 if it was learned from a connection
  __uint(max_entries, RLBPF_MOST_ENTRANCES);
  __uint(map_flags, BPF_F_NO_PREALLOC);
} ban_entrances SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_RINGBUF);
  __uint(max_entries, 1 << 19);
} usage SEC(".maps");
