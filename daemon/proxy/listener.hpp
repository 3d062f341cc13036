#pragma once

#include "base/address.hpp"
#include "base/descriptor.hpp"
#include "net/event_loop.hpp"

namespace rlbpf {

class Worker;

enum class Role { proxy, check, admin, rls, rls_http };

struct ListenerSettings {
  Role role = Role::proxy;
  bool tls = false;
  bool proxy_protocol = false;
};

// Accepts connections for one worker.
class Listener final : public Task {
 public:
  Listener(Worker& worker, ListenerSettings settings, Descriptor socket);

  // Accepts what is waiting, and closes the socket.
  void close();

 private:
  void run() override;
  bool accept_one();

  Worker& worker_;
  ListenerSettings settings_;
  Descriptor socket_;
  Readiness readiness_;
};

}  // namespace rlbpf
