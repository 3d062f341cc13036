#pragma once

#include "rlbpf/control.pb.h"

namespace rlbpf {

// As pcap numbers them.
constexpr std::uint32_t kLinkTypeEthernet = 1;
constexpr std::uint32_t kLinkTypeBareIp = 101;

// Fills in the protocol, destination, ports and flags, as far as the packet's data can be read.
void summarise_frame(v1::CapturedPacket& packet);

}  // namespace rlbpf
