#pragma once

#include <cstdint>
#include <optional>

#include "policy/policy.hpp"

// What the BPF programs must be told of this kernel's sockets.
namespace rlbpf {

// Where a half-open connection keeps the sequence number of its SYN-ACK. Nothing on a kernel without BTF.
std::optional<std::uint32_t> sent_sequence_offset();
// Whether a BPF program can hand the kernel a connection that began with the program's own cookie.
bool kernel_admits_cookies();
// A number under /proc/sys/net, the last if there are several. Nothing if this kernel lacks the setting.
std::optional<std::int64_t> network_setting(const std::string& name);
// The ports that outgoing connections get, in this network namespace.
PortRange local_port_range();
// What the operator must know of the policy's rules that count handshakes, on this host.
std::vector<std::string> handshake_notices(const Policy& policy);

}  // namespace rlbpf
