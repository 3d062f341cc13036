#pragma once

#include "base/clock.hpp"
#include "control/api.hpp"

namespace rlbpf {

class Gateway;

// The daemon's side of the control API.
class ControlService final : public ControlApi {
 public:
  explicit ControlService(Gateway& gateway) : gateway_(gateway) {}

  RLBPF_CONTROL_CALLS(RLBPF_OVERRIDE_CALL)

 private:
  static Result<Nanos> trial_of(const v1::ApplyPolicyRequest& request);

  Gateway& gateway_;
};

}  // namespace rlbpf
