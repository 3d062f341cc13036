#pragma once

#include <memory>
#include <string>

#include "control/api.hpp"

// The control API over gRPC on a Unix socket.
namespace rlbpf {

// Also serves gRPC's health and reflection services. Destroying it ends the calls and removes the socket.
class ControlServer {
 public:
  // `api` is called on several threads.
  static Result<std::unique_ptr<ControlServer>> start(const std::string& socket, ControlApi& api);
  // Fails if a daemon listens there, or if something other than a socket is in the way.
  static Result<> check_vacant(const std::string& socket);
  virtual ~ControlServer() = default;
};

Result<std::unique_ptr<ControlApi>> connect_to_daemon(const std::string& socket);

}  // namespace rlbpf
