#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "rlbpf/kernel_layout.h"

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define READ_ONCE(place) (*(const volatile __typeof__(place)*)&(place))
// Keeps the compiler from moving a bounds check to a copy, where the verifier would lose it.
#define KEEP_IN_REGISTER(value) asm volatile("" : "+r"(value))
