#include "kernel/interface_plan.hpp"

#include <algorithm>

namespace rlbpf {
namespace {

using InterfacePlan = std::vector<PlannedInterface>;

Result<> look_closer(PlannedInterface& planned) {
  auto device = describe_device((*planned.found)->index);
  RLBPF_CHECK(device);
  if (device->is_bridge() || device->is_bond()) {
    auto members = members_of(*device);
    RLBPF_CHECK(members);
    planned.members = std::move(*members);
  }
  planned.device = std::move(*device);
  return {};
}

std::optional<std::size_t> first_place_of(const InterfacePlan& plan, unsigned index) {
  const auto found = std::ranges::find(plan, index, [](const auto& each) { return each.device.index; });
  if (found == plan.end()) return std::nullopt;
  return found - plan.begin();
}

void cover(PlannedInterface& planned, std::size_t by, std::string why) {
  if (planned.covered_by) return;
  planned.covered_by = by;
  planned.why_covered = std::move(why);
}

// A bond sees all that its members do. A bridge does not, so there the port is the one to keep.
void settle_with_masters(InterfacePlan& plan, std::size_t place) {
  for (unsigned index = plan[place].device.master; index != 0;) {
    const auto master = describe_device(index);
    if (!master || !(master->is_bond() || master->is_bridge())) return;
    if (const auto named = first_place_of(plan, index)) {
      return master->is_bond() ? cover(plan[place], *named, "a member of " + master->name)
                               : cover(plan[*named], place, "limited at its port " + plan[place].device.name);
    }
    if (master->is_bridge()) return;
    index = master->master;
  }
}

std::string blind_spot_of_bridge(const InterfacePlan& plan, const PlannedInterface& bridge) {
  if (!bridge.covered_by)
    return "a bridge misses the traffic that it forwards to its guests; name its outer port to limit that "
           "too";
  const bool all_named = std::ranges::all_of(
      bridge.members, [&](const Device& port) { return first_place_of(plan, port.index).has_value(); });
  return all_named ? "" : "what enters by its other ports is not limited; name them to limit that too";
}

}  // namespace

std::vector<PlannedInterface> plan_interfaces(const std::vector<std::string>& names) {
  InterfacePlan plan;
  for (const std::string& name : names) {
    PlannedInterface& planned = plan.emplace_back(PlannedInterface{.found = find_interface(name)});
    if (!planned.exists()) continue;
    if (const auto looked = look_closer(planned); !looked) planned.found = Failure(looked.error());
  }
  for (std::size_t place = 0; place < plan.size(); ++place) {
    if (!plan[place].exists()) continue;
    const std::size_t first = first_place_of(plan, plan[place].device.index).value_or(place);
    first == place ? settle_with_masters(plan, place)
                   : cover(plan[place], first, "the same device as " + names[first]);
  }
  for (std::size_t place = 0; place < plan.size(); ++place) {
    PlannedInterface& planned = plan[place];
    while (planned.covered_by && plan[*planned.covered_by].covered_by)
      planned.covered_by = plan[*planned.covered_by].covered_by;
    if (planned.device.is_bridge() && first_place_of(plan, planned.device.index) == place)
      planned.blind_spot = blind_spot_of_bridge(plan, planned);
  }
  return plan;
}

}  // namespace rlbpf
