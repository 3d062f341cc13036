// What the cookie stage and the daemon share. None of it is pinned. Compiled as C and as C++.
#pragma once

#include <linux/types.h>

// An interface on which SYNs may be answered.
struct rlbpf_cookie_device {
  __u32 mtu;
  __u32 window_scale;  // this host's own
  __u32 is_veth;
};

// For each CPU.
struct rlbpf_cookie_counters {
  __u64 sent;
  __u64 admitted;
  __u64 trials_failed;
  __u64 trials_passed;
};
