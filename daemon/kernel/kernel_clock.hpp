#pragma once

#include "base/clock.hpp"

// In a time namespace the steady clock is offset from the one that BPF programs read.
namespace rlbpf {

Nanos to_kernel_time(Nanos steady);
Nanos from_kernel_time(Nanos kernel);

}  // namespace rlbpf
