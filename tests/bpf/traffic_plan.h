// What a test asks of the traffic generator. Compiled as C and as C++.
#pragma once

#include <linux/types.h>

enum { TRAFFIC_TIME_SHIFT = 10, TRAFFIC_TICK_NS = 4000000 };

struct traffic_plan {
  __u64 start_ns;
  __u64 elapsed;         // this and `gap` in ns << TRAFFIC_TIME_SHIFT
  __u64 gap;             // before each packet, on whichever CPU
  __u32 packets;         // in each run
  __u32 spoofed_source;  // the next IPv4 source; 0 keeps the frame's own
};
