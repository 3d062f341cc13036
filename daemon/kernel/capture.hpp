#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/address.hpp"
#include "base/descriptor.hpp"
#include "kernel/image.hpp"
#include "rlbpf/capture_layout.h"

struct ring_buffer;

namespace rlbpf {

struct CaptureFilter {
  std::string rule;  // empty for any
  std::optional<Prefix> source;
};

struct DroppedPacket {
  Nanos wall_time = 0;
  unsigned interface = 0;
  std::string rule;
  Address source;
  bool has_ethernet = false;
  std::uint32_t length = 0;
  std::string data;  // the start of the frame
};

// The maps through which dropped packets reach the daemon. Every program that is loaded during the capture
// shares them, so an apply loses nothing.
class Capture {
 public:
  static Result<std::shared_ptr<Capture>> open(CaptureFilter filter);

  int ring_fd() const { return ring_.get(); }
  int state_fd() const { return state_.get(); }
  rlbpf_capture_filter filter_for(const KernelImage& image) const;

  // What has arrived since the last call. Not safe from several threads.
  std::vector<DroppedPacket> take();
  // Packets that matched the filter, but came too fast or found the ring full.
  std::uint64_t lost() const;

 private:
  explicit Capture(CaptureFilter filter);
  static int receive(void* self, void* data, std::size_t size);

  const CaptureFilter filter_;
  Descriptor ring_;
  Descriptor state_;
  std::unique_ptr<ring_buffer, void (*)(ring_buffer*)> reader_;
  std::vector<DroppedPacket> arrived_;
};

}  // namespace rlbpf
