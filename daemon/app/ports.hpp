#pragma once

#include <string>
#include <vector>

#include "app/handover.hpp"
#include "app/options.hpp"
#include "base/descriptor.hpp"
#include "proxy/listener.hpp"

namespace rlbpf {

// One address that the daemon listens on, with a socket for each worker.
struct Port {
  std::string kind;
  ListenerSettings settings;
  Endpoint endpoint;
  std::vector<Descriptor> sockets;
};

// Connections wait in the sockets' queues until a server takes them. `descriptors` gets a copy of each
// socket.
Result<std::vector<Port>> open_ports(const RunOptions& options, HandoverClient& handover,
                                     LabelledDescriptors& descriptors);

}  // namespace rlbpf
