// Looks up bans: first in a filter with a bit for each block of addresses, then in a trie of prefixes.
#pragma once

#include "parse.h"

enum {
  MOST_NESTED_BANS = 4,
  NOT_BANNED = -1,
  BANNED_ON_OTHER_PORTS = -2,
  ONLY_AT_ENTRANCES = RLBPF_MOST_BANS,  // added to a ban's counter index if it applies only at entrances
};

RLBPF_INLINE bool may_be_banned(const struct packet* packet) {
  const __u64* any = element(&ban_words, RLBPF_BAN_ANY_WORD);
  if (!any || !*any) return false;
  const __u32 top =
      packet->is_v6 ? bpf_ntohl((__u32)packet->source.high) : (__u32)bpf_be64_to_cpu(packet->source.low);
  const __u32 bit = rlbpf_ban_filter_bit(top, packet->is_v6);
  const __u64* word = element(&ban_words, bit / 64);
  return word && (*word >> (bit % 64) & 1);
}

RLBPF_INLINE bool covers_port(const struct rlbpf_ban* ban, __u32 port) {
  if (ban->port_ranges == 0) return true;
  for (__u32 i = 0; i < RLBPF_MOST_BAN_PORTS && i < ban->port_ranges; ++i) {
    if (ban->ports[i][0] <= port && port <= ban->ports[i][1]) return true;
  }
  return false;
}

// The index of the drop counter of the ban that covers the packet, or a negative reason why there is none.
// Global, so that it is verified once.
__noinline int find_ban(const struct packet* packet) {
  if (!packet) return NOT_BANNED;
  struct rlbpf_ban_key key = {.length = 128};
  __builtin_memcpy(key.address, &packet->source, sizeof key.address);
  int outcome = NOT_BANNED;
#pragma nounroll
  for (int depth = 0; depth < MOST_NESTED_BANS; ++depth) {
    const struct rlbpf_ban* ban = bpf_map_lookup_elem(&bans, &key);
    if (!ban) break;
    if (clock_ns(false) < ban->until) {
      const int counter = (int)(ban->counter % RLBPF_MOST_BANS);
      if (rlbpf_bans_entrances(ban)) {
        if (outcome < 0) outcome = ONLY_AT_ENTRANCES + counter;
      } else if (covers_port(ban, packet->port)) {
        return counter;
      } else if (outcome < 0) {
        outcome = BANNED_ON_OTHER_PORTS;
      }
    }
    // A narrower ban that does not apply must not hide a wider one.
    key.length = ban->length - 1;
  }
  return outcome;
}

// A NAT64 client is banned by its IPv4 address as well as by the one that it arrives from.
RLBPF_INLINE int find_client_ban(const struct packet* packet) {
  const int outcome = may_be_banned(packet) ? find_ban(packet) : NOT_BANNED;
  if (likely(!is_nat64(packet)) || (outcome >= 0 && outcome < ONLY_AT_ENTRANCES)) return outcome;
  const struct packet direct = without_nat64(packet);
  const int by_v4 = may_be_banned(&direct) ? find_ban(&direct) : NOT_BANNED;
  return by_v4 >= 0 || outcome == NOT_BANNED ? by_v4 : outcome;
}
