#pragma once

#include <mutex>

#include "base/clock.hpp"
#include "control/api.hpp"

namespace rlbpf {

class Gateway;

// The daemon's side of the control API.
class ControlService final : public ControlApi {
 public:
  explicit ControlService(Gateway& gateway) : gateway_(gateway) {}

  RLBPF_CONTROL_CALLS(RLBPF_OVERRIDE_CALL)
  Result<> capture(const v1::CaptureRequest& request, const TakeBatch& take) override;

 private:
  static Result<Nanos> trial_of(const v1::ApplyPolicyRequest& request);

  Gateway& gateway_;
  std::mutex capture_turn_;
};

}  // namespace rlbpf
