#include "kernel/capture.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>

#include <algorithm>
#include <cstring>

#include "kernel/kernel_clock.hpp"
#include "policy/bounds.hpp"

namespace rlbpf {
namespace {

static_assert(sizeof(rlbpf_rule_name) >= bounds::kNameLength);

constexpr std::uint32_t kCaptureRingBytes = 4 << 20;
// Ends a read that the CPUs would otherwise keep feeding.
constexpr std::size_t kMostPacketsTaken = kCaptureRingBytes / sizeof(rlbpf_captured_packet);

}  // namespace

Capture::Capture(CaptureFilter filter) : filter_(std::move(filter)), reader_(nullptr, ring_buffer__free) {}

Result<std::shared_ptr<Capture>> Capture::open(CaptureFilter filter) {
  std::shared_ptr<Capture> capture(new Capture(std::move(filter)));
  const auto refusal = [] { return fail("cannot make the buffer for a capture: {}", describe_errno()); };
  capture->ring_.reset(
      bpf_map_create(BPF_MAP_TYPE_RINGBUF, "capture_ring", 0, 0, kCaptureRingBytes, nullptr));
  if (!capture->ring_) return refusal();
  capture->state_.reset(bpf_map_create(BPF_MAP_TYPE_PERCPU_ARRAY, "capture_state", sizeof(std::uint32_t),
                                       sizeof(rlbpf_capture_state), 1, nullptr));
  if (!capture->state_) return refusal();
  capture->reader_.reset(ring_buffer__new(capture->ring_fd(), receive, capture.get(), nullptr));
  if (!capture->reader_) return refusal();
  return capture;
}

rlbpf_capture_filter Capture::filter_for(const KernelImage& image) const {
  rlbpf_capture_filter filter{.rule = filter_.rule.empty() ? RLBPF_CAPTURE_ANY_RULE : RLBPF_CAPTURE_NO_RULE};
  for (std::uint32_t index = 0; index < image.labels.size(); ++index) {
    const std::string& name = image.labels[index].name;
    std::memcpy(&filter.names[index], name.data(), std::min(name.size(), sizeof(rlbpf_rule_name)));
    if (!name.empty() && name == filter_.rule) filter.rule = index;
  }
  if (filter_.source) {
    const Address first = filter_.source->first;
    const Address last = filter_.source->last();
    filter.network = to_kernel_address(first);
    filter.mask = to_kernel_address({~(first.high ^ last.high), ~(first.low ^ last.low)});
    filter.only_v6 = !first.is_v4();
  }
  return filter;
}

int Capture::receive(void* self, void* data, std::size_t) {
  std::vector<DroppedPacket>& arrived = static_cast<Capture*>(self)->arrived_;
  const auto& record = *static_cast<const rlbpf_captured_packet*>(data);
  const auto* rule = reinterpret_cast<const char*>(&record.rule);
  const Instant now = instant_now();
  arrived.push_back({.wall_time = now.wall - now.steady + from_kernel_time(static_cast<Nanos>(record.time)),
                     .interface = record.interface,
                     .rule = {rule, strnlen(rule, sizeof record.rule)},
                     .source = Address::from_bytes(&record.source, sizeof record.source),
                     .has_ethernet = record.has_ethernet != 0,
                     .length = record.length,
                     .data = {reinterpret_cast<const char*>(record.data), record.captured_length}});
  return arrived.size() < kMostPacketsTaken ? 0 : -1;
}

std::vector<DroppedPacket> Capture::take() {
  ring_buffer__consume(reader_.get());
  return std::exchange(arrived_, {});
}

std::uint64_t Capture::lost() const {
  std::vector<rlbpf_capture_state> per_cpu(libbpf_num_possible_cpus());
  const std::uint32_t key = 0;
  bpf_map_lookup_elem(state_fd(), &key, per_cpu.data());
  std::uint64_t lost = 0;
  for (const rlbpf_capture_state& state : per_cpu) lost += state.lost;
  return lost;
}

}  // namespace rlbpf
