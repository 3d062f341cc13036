#pragma once

#include <functional>

#include "base/result.hpp"
#include "rlbpf/control.pb.h"

// Each call of control.proto that has one reply, with that reply. Its request is named after it.
#define RLBPF_CONTROL_CALLS(CALL)        \
  CALL(ApplyPolicy, PolicyChange)        \
  CALL(RollbackPolicy, PolicyChange)     \
  CALL(ConfirmPolicy, Revision)          \
  CALL(Reload, Revision)                 \
  CALL(GetPolicy, ShownPolicy)           \
  CALL(GetHistory, History)              \
  CALL(GetStatus, Status)                \
  CALL(AddBan, Ban)                      \
  CALL(RemoveBan, Ban)                   \
  CALL(ListBans, Bans)                   \
  CALL(Explain, Explanation)             \
  CALL(GetKey, KeyBudget)                \
  CALL(ResetKey, KeyBudget)              \
  CALL(GetTop, Top)                      \
  CALL(ApplyFleetPolicy, FleetChange)    \
  CALL(RollbackFleetPolicy, FleetChange) \
  CALL(ConfirmFleetPolicy, FleetChange)  \
  CALL(GetFleet, FleetReport)

namespace rlbpf {

// The control API without gRPC, whose headers are slow to compile. The daemon implements it, and so does the
// client.
class ControlApi {
 public:
  virtual ~ControlApi() = default;

#define RLBPF_DECLARE(name, reply) virtual Result<v1::reply> call(const v1::name##Request& request) = 0;
  RLBPF_CONTROL_CALLS(RLBPF_DECLARE)
#undef RLBPF_DECLARE

  // False ends the capture.
  using TakeBatch = std::function<bool(const v1::CaptureBatch&)>;
  virtual Result<> capture(const v1::CaptureRequest& request, const TakeBatch& take) = 0;
};

}  // namespace rlbpf

// Declares every call in a class that implements them.
#define RLBPF_OVERRIDE_CALL(name, reply) Result<v1::reply> call(const v1::name##Request& request) override;
