#include "kernel/rule_interfaces.hpp"

#include <net/if.h>

#include <algorithm>
#include <cerrno>
#include <set>

#include "base/text.hpp"
#include "kernel/interface_plan.hpp"

namespace rlbpf {
namespace {

// Native XDP on a bond runs on its members, and reports those.
Result<> add_with_bond_members(const Device& device, std::set<unsigned>& indexes) {
  indexes.insert(device.index);
  if (!device.is_bond()) return {};
  const auto members = members_of(device);
  RLBPF_CHECK(members);
  for (const Device& member : *members) RLBPF_CHECK(add_with_bond_members(member, indexes));
  return {};
}

Result<std::set<unsigned>> indexes_under(const std::string& name) {
  std::set<unsigned> indexes;
  const unsigned index = if_nametoindex(name.c_str());
  if (index == 0 && errno == ENODEV) return indexes;
  if (index == 0) return fail("cannot look up the interface {}: {}", name, describe_errno());
  const auto device = describe_device(index);
  RLBPF_CHECK(device);
  RLBPF_CHECK(add_with_bond_members(*device, indexes));
  return indexes;
}

// The devices that the programs report packets from.
Result<std::set<unsigned>> watched_indexes(const std::vector<InterfaceStatus>& wanted) {
  std::vector<std::string> names(wanted.size());
  std::ranges::transform(wanted, names.begin(), &InterfaceStatus::interface);
  const std::vector<PlannedInterface> plan = plan_interfaces(names);
  std::set<unsigned> indexes;
  for (std::size_t place = 0; place < plan.size(); ++place) {
    if (!plan[place].exists() || plan[place].covered_by) continue;
    indexes.insert(plan[place].device.index);
    if (wanted[place].hook == "xdp") RLBPF_CHECK(add_with_bond_members(plan[place].device, indexes));
  }
  return indexes;
}

// Empty if packets do reach a program under this name, or will as soon as its device appears.
std::string why_unwatched(const std::string& name, const std::vector<InterfaceStatus>& wanted,
                          const Result<std::set<unsigned>>& watched) {
  const auto indexes = indexes_under(name);
  if (!watched || !indexes) return watched ? indexes.error() : watched.error();
  if (std::ranges::any_of(*indexes, [&](unsigned index) { return watched->contains(index); })) return {};
  const auto listed = std::ranges::find(wanted, name, &InterfaceStatus::interface);
  if (indexes->empty()) return listed == wanted.end() ? "there is no such interface" : "";
  return listed == wanted.end() ? "this daemon has no program there; name a device of --interface"
                                : "its program is on another device, which the rule should name";
}

}  // namespace

Result<RulesByDevice> find_rule_devices(const Policy& policy) {
  std::map<std::string, std::uint64_t> by_name;
  for (std::size_t rule = 0; rule < policy.packets.size(); ++rule) {
    for (const std::string& name : policy.packets[rule].interfaces) by_name[name] |= 1ULL << rule;
  }
  RulesByDevice devices;
  for (const auto& [name, rules] : by_name) {
    const auto indexes = indexes_under(name);
    RLBPF_CHECK(indexes);
    for (const unsigned index : *indexes) devices[index] |= rules;
  }
  if (devices.size() > RLBPF_MOST_CONDITIONS)
    return fail("packet rules name more than {} devices, with the members of their bonds",
                int{RLBPF_MOST_CONDITIONS});
  return devices;
}

std::vector<std::string> rule_interface_notices(const Policy& policy,
                                                const std::vector<InterfaceStatus>& wanted) {
  std::vector<std::string> notices;
  if (std::ranges::all_of(policy.packets, [](const PacketRule& rule) { return rule.interfaces.empty(); }))
    return notices;
  const auto watched = watched_indexes(wanted);
  for (const PacketRule& rule : policy.packets) {
    for (const std::string& name : rule.interfaces) {
      if (const std::string why = why_unwatched(name, wanted, watched); !why.empty())
        notices.push_back(fmt::format("the packet rule '{}' cannot apply on {}: {}", rule.name, name, why));
    }
  }
  return notices;
}

}  // namespace rlbpf
