// The policy commands with --fleet. Each fails unless every running gateway followed.
#pragma once

#include "cli/commands.hpp"
#include "rlbpf/control.pb.h"

namespace rlbpf {

Result<> apply_to_fleet(const Arguments& arguments, v1::ApplyPolicyRequest apply);
Command roll_back_fleet;
Command confirm_fleet;

}  // namespace rlbpf
