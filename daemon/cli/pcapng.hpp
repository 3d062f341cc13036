#pragma once

#include <string>
#include <utility>
#include <vector>

#include "rlbpf/control.pb.h"

namespace rlbpf {

// The blocks of one pcapng file (draft-ietf-opsawg-pcapng), in this machine's byte order.
class PcapngEncoder {
 public:
  static std::string header();
  // Starts with a description of the packet's interface, if that is new. The rule is the packet's comment.
  std::string encode(const v1::CapturedPacket& packet);

 private:
  std::vector<std::pair<std::string, std::uint32_t>> interfaces_;  // name and link type
};

}  // namespace rlbpf
