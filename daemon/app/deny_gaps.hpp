#pragma once

#include <memory>
#include <string>
#include <vector>

#include "app/host_networks.hpp"
#include "policy/policy.hpp"

// Keeps the deny list from cutting off the host. An entry leaves out each of the host's networks that it
// holds whole, so one that is narrower than a network still applies within it.
namespace rlbpf {

struct DenyGap {
  Prefix entry;
  std::vector<HostNetwork> left_out;  // none within another

  bool operator==(const DenyGap&) const = default;
  std::string to_string() const;
};

// Sorted by entry. `host` is as find_host_networks() gives it.
std::vector<DenyGap> find_deny_gaps(const Policy& policy, const std::vector<HostNetwork>& host);
// What is left out is merely not denied: rules, limits and bans still meet it.
std::shared_ptr<const Policy> with_deny_gaps(std::shared_ptr<const Policy> policy,
                                             const std::vector<DenyGap>& gaps);
// Warns of each gap on this host. Returns a line that counts the entries, or nothing without a deny list.
std::string review_deny_list(const Policy& policy, std::string_view source, Diagnostics& diagnostics);

}  // namespace rlbpf
