#pragma once

#include <string_view>

#include "kernel/program.hpp"
#include "packet.hpp"
#include "traffic_plan.h"

namespace rlbpf::test {

struct Stream {
  Frame frame;
  std::uint32_t packets = 0;
  double gap_ns = 0;     // before each packet
  bool spoofed = false;  // each packet has a new IPv4 source; on one CPU only
};

// Offers millions of packets to the programs, each at its own time on a simulated clock.
class TrafficGenerator {
 public:
  explicit TrafficGenerator(std::string_view policy, std::size_t most_sources = 4096);

  // These say how many packets passed.
  std::uint64_t send(Hook hook, const Stream& stream, int cpu);
  // Every CPU sends `stream.packets`, all at once.
  std::uint64_t race(Hook hook, const Stream& stream);

  void advance(Nanos duration) { plan_.start_ns += duration; }
  Nanos now() const { return static_cast<Nanos>(plan_.start_ns); }
  PacketTotals totals() const;

 private:
  void publish(const Stream& stream);
  std::uint64_t run(Hook hook, const Frame& frame) const;
  void account_for(std::uint64_t packets);

  Ledger ledger_;
  Program program_;
  traffic_plan plan_{.start_ns = kDay};
  std::uint32_t next_spoofed_source_ = 100U << 24;
};

}  // namespace rlbpf::test
