#include "app/deny_gaps.hpp"

#include <algorithm>

#include "base/text.hpp"

namespace rlbpf {
namespace {

// Halves `part` until each piece is clear of the gap.
void add_denied_pieces(Prefix part, const DenyGap& gap, const std::vector<Prefix>& sorted_allow,
                       std::vector<Prefix>& deny) {
  // A piece is longer than its entry, and must not beat an allowed prefix that the entry lost to.
  if (std::ranges::binary_search(sorted_allow, part)) return;
  const auto within =
      std::ranges::find_if(gap.left_out, [&](const HostNetwork& each) { return part.covers(each.prefix); });
  if (within == gap.left_out.end()) return deny.push_back(part);
  if (within->prefix == part) return;
  for (const Address end : {part.first, part.last()})
    add_denied_pieces(Prefix::of(end, part.length + 1), gap, sorted_allow, deny);
}

}  // namespace

std::string DenyGap::to_string() const {
  constexpr std::array<std::string_view, 5> kKindNames{"loopback", "network", "address", "resolver",
                                                       "DHCP server"};
  constexpr std::size_t kMostNamed = 6;
  std::vector<std::string> names;
  for (const HostNetwork& each : left_out) {
    if (names.size() == kMostNamed) {
      names.push_back(fmt::format("and {} more", left_out.size() - kMostNamed));
      break;
    }
    names.push_back(fmt::format("{} {}", name_of(each.kind, kKindNames), each.prefix.to_string()));
  }
  return fmt::format("{} does not apply to this host's {}", entry.to_string(), join(names, ", "));
}

std::vector<DenyGap> find_deny_gaps(const Policy& policy, const std::vector<HostNetwork>& host) {
  std::vector<DenyGap> gaps;
  for (const Prefix& entry : policy.deny) {
    DenyGap gap{entry};
    const Address last = entry.last();
    for (auto each = std::ranges::lower_bound(host, entry, {}, &HostNetwork::prefix);
         each != host.end() && each->prefix.first <= last; ++each) {
      if (entry.covers(each->prefix) &&
          (gap.left_out.empty() || !gap.left_out.back().prefix.covers(each->prefix)))
        gap.left_out.push_back(*each);
    }
    if (!gap.left_out.empty()) gaps.push_back(std::move(gap));
  }
  std::ranges::sort(gaps, {}, &DenyGap::entry);
  gaps.erase(std::ranges::unique(gaps).begin(), gaps.end());
  return gaps;
}

std::shared_ptr<const Policy> with_deny_gaps(std::shared_ptr<const Policy> policy,
                                             const std::vector<DenyGap>& gaps) {
  if (gaps.empty()) return policy;
  auto narrowed = std::make_shared<Policy>(*policy);
  std::erase_if(narrowed->deny, [&](const Prefix& entry) {
    return std::ranges::binary_search(gaps, entry, {}, &DenyGap::entry);
  });
  std::vector<Prefix> sorted_allow = policy->allow;
  std::ranges::sort(sorted_allow);
  for (const DenyGap& gap : gaps) add_denied_pieces(gap.entry, gap, sorted_allow, narrowed->deny);
  return narrowed;
}

std::string review_deny_list(const Policy& policy, std::string_view source, Diagnostics& diagnostics) {
  if (policy.deny.empty()) return {};
  const std::vector<DenyGap> gaps = find_deny_gaps(policy, find_host_networks());
  for (const DenyGap& gap : gaps) diagnostics.warning({source}, "deny", gap.to_string());
  return fmt::format(
      "deny list: {} {} loaded{}", policy.deny.size(), policy.deny.size() == 1 ? "entry" : "entries",
      gaps.empty() ? "" : fmt::format(", {} with this host's addresses left out", gaps.size()));
}

}  // namespace rlbpf
