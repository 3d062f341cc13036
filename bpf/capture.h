// Copies dropped packets to the daemon, for `rlbpf capture`.
#pragma once

#include "parse.h"

RLBPF_INLINE void capture_drop(void* context, enum hook hook, bool has_ethernet) {
  (void)context, (void)hook, (void)has_ethernet;
}
