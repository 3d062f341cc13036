#pragma once

namespace rlbpf {

// Whether this network namespace has a NAT chain, of nftables or of iptables.
bool host_does_nat();

}  // namespace rlbpf
