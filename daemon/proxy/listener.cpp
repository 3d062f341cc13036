#include "proxy/listener.hpp"

#include <sys/socket.h>

#include "base/log.hpp"
#include "proxy/client_connection.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {

Listener::Listener(Worker& worker, ListenerSettings settings, Descriptor socket)
    : Task(worker.loop()),
      worker_(worker),
      settings_(settings),
      socket_(std::move(socket)),
      readiness_{.task = this} {
  if (!loop().watch(socket_.get(), readiness_))
    log::error("cannot watch a listening socket: {}", describe_errno());
}

void Listener::run() {
  // Accepts one connection at a time, so that a flood of them shares the loop with those already open.
  if (socket_ && readiness_.readable && accept_one()) wake();
}

// After any failure other than an empty queue the socket stays marked readable, and the worker's tick tries
// again.
bool Listener::accept_one() {
  static log::Throttle throttle(kMinute);
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  Descriptor accepted(
      accept4(socket_.get(), reinterpret_cast<sockaddr*>(&address), &size, SOCK_NONBLOCK | SOCK_CLOEXEC));
  if (accepted) {
    const Address peer = Endpoint::from_sockaddr(reinterpret_cast<sockaddr*>(&address)).address;
    new ClientConnection(worker_, settings_, std::move(accepted), peer);
    return true;
  }
  const int error = errno;
  if (error == EAGAIN) {
    readiness_.readable = false;
    return false;
  }
  if (error != EMFILE && error != ENFILE && error != ENOBUFS && error != ENOMEM)
    return error == ECONNABORTED || error == EINTR;
  if (throttle.admit())
    log::warning("cannot accept connections: {}; raise the limit on open files", describe_errno(error));
  return worker_.free_descriptor();
}

void Listener::close() {
  if (!socket_) return;
  for (int i = 0; i < SOMAXCONN && accept_one(); ++i) {
  }
  loop().unwatch(socket_.get());
  socket_.reset();
}

}  // namespace rlbpf
