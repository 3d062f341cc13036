#pragma once

#include <string>
#include <vector>

#include "base/address.hpp"
#include "base/descriptor.hpp"
#include "base/result.hpp"

namespace rlbpf {

// `count` sockets that share one port, a free one if the endpoint's is 0. Fails if anything else listens
// there.
Result<std::vector<Descriptor>> listen_on(Endpoint endpoint, std::size_t count);
Endpoint local_endpoint(int socket);
// What the client of an accepted connection dialled, before any DNAT or REDIRECT on this host.
Endpoint original_destination(int socket);
// Where this host's TCP sockets listen.
std::vector<Endpoint> listening_endpoints();
// These two return before the connection is made.
Result<Descriptor> start_connecting(const Endpoint& endpoint);
Result<Descriptor> start_connecting(const std::string& unix_path);
// Blocks, so never call it on a loop that serves requests. Sorted, with IPv4 first.
Result<std::vector<Address>> resolve_host(const std::string& host);

}  // namespace rlbpf
