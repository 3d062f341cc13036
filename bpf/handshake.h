// Rules that count handshakes. Anyone can send a SYN in another's name, so a SYN spends nothing.
#pragma once

#include "bucket.h"
#include "count.h"
#include "flow.h"

RLBPF_INLINE bool counts_handshakes(__u32 rule) {
  return config.handshake_rules && rule < RLBPF_MOST_USER_RULES && config.handshake_rules >> rule & 1;
}

// Whether the source has a token for the handshake that this SYN begins. Global, so that it is verified once.
__noinline int may_connect(const struct packet* packet, __u32 rule_index) {
  // No honest packet hides its flags, and this one could be an ACK that would never be charged.
  if (!packet || packet->uncertain) return false;
  meter_t* meter = &config.rules[rule_index % RLBPF_MOST_USER_RULES].packets;
  __u64 tag = 0;
  struct rlbpf_entry* entry = find_entry(hash_of(client_of(packet, rule_index)), meter, &tag);
  if (!entry) return true;
  revisit_entry(entry, tag, meter);
  return READ_ONCE(entry->full_at) + cost_of(meter, 1) <= ledger_now(meter) + meter->depth;
}

// Charges the ACK that finishes a handshake. False means drop it: otherwise a client could beat the limit by
// sending all its SYNs first. Global, so that it is verified once.
__noinline int pay_for_handshake(const struct packet* ack, const struct handshake* handshake) {
  if (!config.handshake_rules || !ack || !handshake) return true;
  // Charge each handshake once. Its first data can look like the ACK, if it arrives before the kernel has
  // seen the ACK or if the listener waits for data.
  __u64* paid = element(&handshakes, handshake->name >> (64 - RLBPF_HANDSHAKE_BITS));
  if (!paid || READ_ONCE(*paid) == handshake->name) return true;
  struct packet syn = *ack;
  syn.candidates = handshake->candidates;
  syn.count = 1;
  __u64 rule = choose_rule(&syn);
  KEEP_IN_REGISTER(rule);
  if (rule >= RLBPF_MOST_USER_RULES || !counts_handshakes(rule)) return true;
  struct flow_entry empty = {};
  if (!pay(&empty, &syn, rule) && config.rules[rule].enforced) {
    count(ack, rule, false);
    return false;
  }
  *paid = handshake->name;
  return true;
}
