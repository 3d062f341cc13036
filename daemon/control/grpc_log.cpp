#include "control/grpc_log.hpp"

#include <grpcpp/version_info.h>

#include "base/log.hpp"

// From version 1.65, gRPC logs through Abseil.
#if GRPC_CPP_VERSION_MAJOR > 1 || GRPC_CPP_VERSION_MINOR >= 65

#include <absl/base/no_destructor.h>
#include <absl/log/globals.h>
#include <absl/log/initialize.h>
#include <absl/log/log_sink.h>
#include <absl/log/log_sink_registry.h>

namespace rlbpf {
namespace {

class DebugLogSink final : public absl::LogSink {
 public:
  DebugLogSink() {
    absl::InitializeLog();
    absl::SetStderrThreshold(absl::LogSeverityAtLeast::kFatal);
    absl::AddLogSink(this);
  }

  void Send(const absl::LogEntry& entry) override { log::debug("gRPC: {}", entry.text_message()); }
};

}  // namespace

void redirect_grpc_log() {
  // gRPC's threads may still log while the process exits.
  static absl::NoDestructor<DebugLogSink> sink;
}

}  // namespace rlbpf

#else

#include <grpc/support/log.h>

namespace rlbpf {

void redirect_grpc_log() {
  gpr_set_log_function([](gpr_log_func_args* line) { log::debug("gRPC: {}", line->message); });
}

}  // namespace rlbpf

#endif
