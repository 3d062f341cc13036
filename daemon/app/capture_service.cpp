#include <algorithm>
#include <map>
#include <thread>

#include "app/control_service.hpp"
#include "app/gateway.hpp"
#include "base/log.hpp"
#include "base/text.hpp"
#include "control/frame_summary.hpp"
#include "control/messages.hpp"
#include "kernel/capture.hpp"
#include "kernel/device.hpp"

namespace rlbpf {
namespace {

constexpr auto kCaptureStep = std::chrono::milliseconds(100);
// A capture that was just interrupted is still putting the usual programs back.
constexpr int kStepsToWaitForTurn = 20;

bool drops_by(const PacketLimiter& kernel, const std::string& rule) {
  return rule.empty() || std::ranges::count(kernel.dropping_rules(), rule) > 0;
}

Result<CaptureFilter> read_capture_filter(const v1::CaptureRequest& request, const PacketLimiter& kernel) {
  if (!drops_by(kernel, request.rule())) {
    return fail("no packet rule named '{}' is in block mode; these are: {}", printable(request.rule()),
                join(kernel.dropping_rules(), ", "));
  }
  if (request.source().empty()) return CaptureFilter{request.rule()};
  const auto source = Prefix::parse(request.source());
  if (!source) return fail("--source: {}", source.error());
  return CaptureFilter{request.rule(), *source};
}

// Keeps programs that feed a capture in force for as long as it lives.
class CapturingPrograms {
 public:
  CapturingPrograms(Gateway& gateway, std::shared_ptr<const Capture> capture) : gateway_(gateway) {
    gateway_.kernel->set_capture(std::move(capture));
    gateway_.enforcer->reclaim_kernel();
  }
  CapturingPrograms(const CapturingPrograms&) = delete;
  CapturingPrograms& operator=(const CapturingPrograms&) = delete;
  ~CapturingPrograms() {
    gateway_.kernel->set_capture(nullptr);
    // The kernel is the new daemon's, which loads its own programs.
    if (gateway_.handing_over) return;
    gateway_.enforcer->reclaim_kernel();
    std::this_thread::sleep_for(kCaptureStep);
    gateway_.kernel->release_capture();
  }

 private:
  Gateway& gateway_;
};

v1::CapturedPacket describe_drop(DroppedPacket dropped, std::map<unsigned, std::string>& interface_names) {
  std::string& interface = interface_names[dropped.interface];
  if (interface.empty()) {
    const auto device = describe_device(dropped.interface);
    interface = device ? as_utf8(device->name) : std::to_string(dropped.interface);
  }
  std::string time = format_utc(dropped.wall_time);
  time.insert(time.size() - 1, fmt::format(".{:06}", dropped.wall_time % kSecond / kMicrosecond));

  v1::CapturedPacket packet;
  packet.set_time(time);
  packet.set_unix_nanoseconds(dropped.wall_time);
  packet.set_interface(interface);
  packet.set_rule(dropped.rule);
  packet.set_source(dropped.source.to_string());
  packet.set_length(dropped.length);
  packet.set_link_type(dropped.has_ethernet ? kLinkTypeEthernet : kLinkTypeBareIp);
  packet.set_data(std::move(dropped.data));
  summarise_frame(packet);
  return packet;
}

void stream_capture(const Gateway& gateway, Capture& capture, const v1::CaptureRequest& request,
                    const ControlApi::TakeBatch& take) {
  std::map<unsigned, std::string> interface_names;
  std::uint64_t sent = 0;
  const auto is_complete = [&] { return request.count() != 0 && sent == request.count(); };
  for (bool had_rule = true;; std::this_thread::sleep_for(kCaptureStep)) {
    v1::CaptureBatch batch;
    // Said here, as a daemon that stops cancels its calls before the programs are reloaded.
    batch.set_daemon_stopping(!gateway.serving);
    const bool has_rule = drops_by(*gateway.kernel, request.rule());
    batch.set_lost(capture.lost());
    for (DroppedPacket& dropped : capture.take()) {
      if (is_complete()) break;
      *batch.add_packets() = describe_drop(std::move(dropped), interface_names);
      ++sent;
    }
    if (std::exchange(had_rule, has_rule) && !has_rule)
      batch.add_notes(fmt::format("the new policy drops nothing by the rule '{}'", request.rule()));
    if (!take(batch) || is_complete() || batch.daemon_stopping()) return;
  }
}

}  // namespace

Result<> ControlService::capture(const v1::CaptureRequest& request, const TakeBatch& take) {
  if (!gateway_.kernel)
    return fail(
        "this daemon has no --interface, so it drops no packets; --access-log shows refused requests");
  auto filter = read_capture_filter(request, *gateway_.kernel);
  RLBPF_CHECK(filter);
  std::unique_lock turn(capture_turn_, std::defer_lock);
  for (int step = 0; !turn.try_lock(); ++step) {
    if (step == kStepsToWaitForTurn) return fail("another capture is running; only one can at a time");
    std::this_thread::sleep_for(kCaptureStep);
  }
  if (!gateway_.serving) return fail("the daemon is starting or stopping; try again");
  const auto capture = Capture::open(std::move(*filter));
  RLBPF_CHECK(capture);

  {
    const CapturingPrograms programs(gateway_, *capture);
    if (!gateway_.kernel->is_capturing())
      return fail("the kernel did not take the programs for a capture; see the daemon's log");
    log::info("a capture of dropped packets has started");
    stream_capture(gateway_, **capture, request, take);
  }
  log::info("the capture has ended");
  return {};
}

}  // namespace rlbpf
