#include "net/sockets.hpp"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <fstream>

namespace rlbpf {
namespace {

void set_option(const Descriptor& socket, int level, int name, int value) {
  setsockopt(socket.get(), level, name, &value, sizeof value);
}

// Accepted sockets inherit the listener's options, which saves a call for each.
Descriptor tcp_socket(const Endpoint& endpoint) {
  Descriptor made(
      socket(endpoint.address.is_v4() ? AF_INET : AF_INET6, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (made) set_option(made, IPPROTO_TCP, TCP_NODELAY, 1);
  return made;
}

Result<Descriptor> bound_socket(const Endpoint& endpoint, bool shared) {
  Descriptor made = tcp_socket(endpoint);
  sockaddr_storage address{};
  const socklen_t size = endpoint.to_sockaddr(address);
  if (made) {
    set_option(made, SOL_SOCKET, SO_REUSEADDR, 1);
    set_option(made, SOL_SOCKET, SO_REUSEPORT, shared);
    set_option(made, SOL_SOCKET, SO_KEEPALIVE, 1);
    if (!endpoint.address.is_v4()) set_option(made, IPPROTO_IPV6, IPV6_V6ONLY, 0);
    if (bind(made.get(), reinterpret_cast<sockaddr*>(&address), size) == 0) return made;
  }
  const char* advice = errno == EACCES ? "a port under 1024 needs root or CAP_NET_BIND_SERVICE"
                                       : "choose another address or port";
  return fail("cannot listen on {}: {}; {}", endpoint.to_string(), describe_errno(), advice);
}

Result<Descriptor> connect_socket(Descriptor made, const void* address, socklen_t size) {
  if (made && (connect(made.get(), static_cast<const sockaddr*>(address), size) == 0 || errno == EINPROGRESS))
    return made;
  return Failure(describe_errno());
}

}  // namespace

Result<std::vector<Descriptor>> listen_on(Endpoint endpoint, std::size_t count) {
  if (endpoint.address == Address{} && !tcp_socket(endpoint)) endpoint.address = Address::from_v4(0);
  {
    // SO_REUSEPORT alone would quietly share the port with another daemon.
    const auto probe = bound_socket(endpoint, false);
    RLBPF_CHECK(probe);
    endpoint.port = local_endpoint(probe->get()).port;
  }
  std::vector<Descriptor> sockets;
  while (sockets.size() < count) {
    auto made = bound_socket(endpoint, true);
    RLBPF_CHECK(made);
    if (listen(made->get(), SOMAXCONN) != 0)
      return fail("cannot listen on {}: {}", endpoint.to_string(), describe_errno());
    sockets.push_back(std::move(*made));
  }
  return sockets;
}

Endpoint local_endpoint(int socket) {
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  getsockname(socket, reinterpret_cast<sockaddr*>(&address), &size);
  return Endpoint::from_sockaddr(reinterpret_cast<sockaddr*>(&address));
}

Endpoint original_destination(int socket) {
  // SO_ORIGINAL_DST and IP6T_SO_ORIGINAL_DST, whose headers clash with the C library's.
  constexpr int kOriginalDestination = 80;
  const Endpoint local = local_endpoint(socket);
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  // It fails where connections are not tracked, and so not translated either.
  if (getsockopt(socket, local.address.is_v4() ? SOL_IP : SOL_IPV6, kOriginalDestination, &address, &size) !=
      0)
    return local;
  return Endpoint::from_sockaddr(reinterpret_cast<sockaddr*>(&address));
}

std::vector<Endpoint> listening_endpoints() {
  std::vector<Endpoint> found;
  for (const char* path : {"/proc/self/net/tcp", "/proc/self/net/tcp6"}) {
    std::ifstream table(path);
    std::string line;
    std::getline(table, line);
    while (std::getline(table, line)) {
      std::array<char, 33> hex{};
      std::uint16_t port = 0;
      unsigned state = 0;
      const int fields = std::sscanf(line.c_str(), "%*s %32[0-9A-F]:%hx %*s %x", hex.data(), &port, &state);
      // Listeners come first, and the connections after them may be very many.
      if (fields != 3 || state != TCP_LISTEN) break;
      std::array<std::uint32_t, 4> words{};
      const int count =
          std::sscanf(hex.data(), "%8x%8x%8x%8x", words.data(), &words[1], &words[2], &words[3]);
      found.push_back({Address::from_bytes(words.data(), count * sizeof words[0]), port});
    }
  }
  return found;
}

Result<Descriptor> start_connecting(const Endpoint& endpoint) {
  sockaddr_storage address{};
  const socklen_t size = endpoint.to_sockaddr(address);
  return connect_socket(tcp_socket(endpoint), &address, size);
}

Result<Descriptor> start_connecting(const std::string& unix_path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (unix_path.size() >= sizeof address.sun_path) return fail("the socket's path is too long");
  unix_path.copy(address.sun_path, unix_path.size());
  return connect_socket(Descriptor(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)), &address,
                        sizeof address);
}

Result<std::vector<Address>> resolve_host(const std::string& host) {
  if (const auto literal = Address::parse(host)) return std::vector{*literal};
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(host.c_str(), nullptr, &hints, &found))
    return fail("cannot resolve {}: {}", host, gai_strerror(error));
  std::vector<Address> addresses;
  for (const addrinfo* entry = found; entry != nullptr; entry = entry->ai_next) {
    addresses.push_back(Endpoint::from_sockaddr(entry->ai_addr).address);
  }
  freeaddrinfo(found);
  std::ranges::sort(addresses, {}, [](Address address) { return std::pair(!address.is_v4(), address); });
  addresses.erase(std::ranges::unique(addresses).begin(), addresses.end());
  return addresses;
}

}  // namespace rlbpf
