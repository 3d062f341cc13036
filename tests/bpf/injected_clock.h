// The time as a test last set it. Compiled as C and as C++.
#pragma once

#include <linux/types.h>

struct injected_clock {
  __u64 precise_ns;
  __u64 coarse_ns;
  __u64 tick;
};
