#pragma once

#include "net/event_loop.hpp"
#include "proxy/downstream.hpp"

namespace rlbpf {

class ClientConnection;

// What a codec gives a request to. It belongs to the worker, which uses it again.
class RequestHandler : public Task {
 public:
  using Task::Task;

  // `client` may be finished before this returns.
  virtual void start(Downstream& client, RequestHead head, ClientConnection& connection) = 0;
  // The client has gone, and must not be used again.
  virtual void cancel() = 0;
};

}  // namespace rlbpf
