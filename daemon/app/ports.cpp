#include "app/ports.hpp"

#include "net/sockets.hpp"

namespace rlbpf {

Result<std::vector<Port>> open_ports(const RunOptions& options) {
  std::vector<Port> ports;
  for (const Endpoint& endpoint : options.listen) ports.push_back({"http", {Role::proxy}, endpoint});
  if (options.metrics) ports.push_back({"metrics", {Role::admin}, *options.metrics});

  for (Port& port : ports) {
    auto sockets = listen_on(port.endpoint, port.settings.role == Role::admin ? 1 : options.workers);
    if (!sockets)
      return fail("{}{}", sockets.error(),
                  port.settings.role == Role::admin ? " for --metrics, or 'off'" : "");
    port.sockets = std::move(*sockets);
    port.endpoint = local_endpoint(port.sockets.front().get());
  }
  return ports;
}

}  // namespace rlbpf
