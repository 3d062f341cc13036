#pragma once

#include <vector>

#include "base/address.hpp"

namespace rlbpf {

// Addresses that the host cannot do without.
struct HostNetwork {
  enum class Kind { loopback, network, address, resolver, dhcp_server };

  Prefix prefix;
  Kind kind = Kind::network;

  auto operator<=>(const HostNetwork&) const = default;
};

// Sorted, so that each comes before those within it. What cannot be read now is taken from `earlier`.
std::vector<HostNetwork> find_host_networks(const std::vector<HostNetwork>& earlier = {});

}  // namespace rlbpf
