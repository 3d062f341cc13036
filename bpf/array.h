#pragma once

#include "prelude.h"

#define ARRAY_MAP(name, map_type, value_type, entries, flags) \
  struct {                                                    \
    __uint(type, map_type);                                   \
    __type(key, __u32);                                       \
    __type(value, value_type);                                \
    __uint(max_entries, entries);                             \
    __uint(map_flags, flags);                                 \
  } name SEC(".maps")  // NOLINT(bugprone-macro-parentheses)

RLBPF_INLINE void* element(void* array, __u32 index) { return bpf_map_lookup_elem(array, &index); }
