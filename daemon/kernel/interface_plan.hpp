#pragma once

#include <optional>
#include <string>
#include <vector>

#include "kernel/device.hpp"
#include "kernel/host.hpp"

namespace rlbpf {

struct PlannedInterface {
  Result<std::optional<Interface>> found;
  Device device;
  std::vector<Device> members;
  // The index in the plan of another interface that sees this one's packets. This one then gets no program.
  std::optional<std::size_t> covered_by;
  std::string why_covered;
  // What traffic goes unlimited although the operator may think otherwise.
  std::string blind_spot;

  bool exists() const { return found && *found; }
  bool is_empty_bond() const { return device.is_bond() && members.empty(); }
};

// One entry for each name, in order, such that no packet meets two programs.
std::vector<PlannedInterface> plan_interfaces(const std::vector<std::string>& names);

}  // namespace rlbpf
