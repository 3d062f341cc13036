#include "app/ports.hpp"

#include "net/sockets.hpp"

namespace rlbpf {

Result<std::vector<Port>> open_ports(const RunOptions& options, HandoverClient& handover,
                                     LabelledDescriptors& descriptors) {
  std::vector<Port> ports;
  for (const Endpoint& endpoint : options.listen)
    ports.push_back({"http", {Role::proxy, false, options.proxy_protocol}, endpoint});
  for (const Endpoint& endpoint : options.tls_listen)
    ports.push_back({"https", {Role::proxy, true, options.proxy_protocol}, endpoint});
  for (const Endpoint& endpoint : options.check_listen) ports.push_back({"check", {Role::check}, endpoint});
  for (const Endpoint& endpoint : options.rls_listen)
    ports.push_back({"rls", {Role::rls, !options.rls_certificate.empty()}, endpoint});
  for (const Endpoint& endpoint : options.rls_http_listen)
    ports.push_back({"rls-http", {Role::rls_http}, endpoint});
  if (options.metrics) ports.push_back({"metrics", {Role::admin}, *options.metrics});

  for (Port& port : ports) {
    const std::size_t wanted = port.settings.role == Role::admin ? 1 : options.workers;
    const std::string label = port.endpoint.port != 0
                                  ? "port " + port.endpoint.to_string()
                                  : fmt::format("port chosen for listener {}", &port - ports.data());
    while (Descriptor inherited = handover.take(label)) port.sockets.push_back(std::move(inherited));
    if (port.sockets.empty()) {
      auto sockets = listen_on(port.endpoint, wanted);
      if (!sockets)
        return fail("{}{}", sockets.error(),
                    port.settings.role == Role::admin ? " for --metrics, or 'off'" : "");
      port.sockets = std::move(*sockets);
    }
    for (const Descriptor& socket : port.sockets) descriptors.emplace(label, socket.duplicate());
    // Workers beyond the old daemon's share its sockets.
    for (std::size_t i = 0; port.sockets.size() < wanted; ++i)
      port.sockets.push_back(port.sockets[i].duplicate());
    port.endpoint = local_endpoint(port.sockets.front().get());
  }
  return ports;
}

}  // namespace rlbpf
