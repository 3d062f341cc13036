// What the programs and the daemon share for a capture. None of it is pinned. Compiled as C and as C++.
#pragma once

#include "rlbpf/kernel_layout.h"

enum {
  RLBPF_CAPTURE_BYTES = 512,         // of each frame
  RLBPF_CAPTURES_PER_SECOND = 2000,  // on each CPU, with a burst of as many
  RLBPF_CAPTURE_ANY_RULE = RLBPF_RULE_COUNT,
  RLBPF_CAPTURE_NO_RULE,
};

// Padded with zeros. Packets carry the name, as an apply changes what an index means.
struct rlbpf_rule_name {
  __u64 words[16];
};

// Belongs to one loaded program.
struct rlbpf_capture_filter {
  struct rlbpf_address network;
  struct rlbpf_address mask;
  __u32 only_v6;  // a short IPv6 prefix also covers the IPv4-mapped addresses
  __u32 rule;
  struct rlbpf_rule_name names[RLBPF_RULE_COUNT];
};

// For each CPU.
struct rlbpf_capture_state {
  struct rlbpf_address source;  // these two are of the packet that was counted last
  __u32 rule;
  __s32 until_sample;  // stands in for that of rlbpf_counters
  __u64 full_at;       // of the bucket that bounds the rate, in nanoseconds
  __u64 lost;
};

struct rlbpf_captured_packet {
  __u64 time;  // in nanoseconds of the monotonic clock
  struct rlbpf_address source;
  __u32 interface;
  __u32 length;
  __u32 captured_length;
  __u32 has_ethernet;
  struct rlbpf_rule_name rule;
  __u8 data[RLBPF_CAPTURE_BYTES];
};
