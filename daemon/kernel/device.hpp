#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/result.hpp"

// What rtnetlink tells of network devices.
namespace rlbpf {

struct Device {
  unsigned index = 0;
  std::string name;
  std::string type;     // as `ip link add` has it; empty for hardware
  unsigned master = 0;  // the bridge or bond that it belongs to
  unsigned mtu = 0;
  bool is_up = false;
  std::uint32_t xdp_program = 0;

  bool is_bridge() const { return type == "bridge"; }
  bool is_bond() const { return type == "bond" || type == "team"; }
  bool is_veth() const { return type == "veth"; }
};

Result<Device> describe_device(unsigned index);
Result<std::vector<Device>> members_of(const Device& master);
// A summary of the device's settings, which differs after a change that could make the driver accept native
// XDP.
std::string xdp_conditions(const Device& device);
// Whether the driver says that it can send frames from XDP. A veth can only if its peer has GRO or a program.
bool sends_xdp_frames(const Device& device);
// The driver's own words for refusing a program, if it has any. Call only after it has refused.
std::string ask_why_xdp_is_refused(unsigned index, int program);

}  // namespace rlbpf
