#pragma once

#include <linux/types.h>

// The payload of a packet that vary_source rewrites.
struct source_cycle {
  __u32 position;
  __u32 mask;  // one less than the number of sources
};

// A different address for each number, all over the address space.
static inline __u32 nth_source(__u32 number) { return (number + 1) * 2654435761U; }
