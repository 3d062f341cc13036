#pragma once

#include <absl/container/inlined_vector.h>

#include "proxy/backend.hpp"
#include "proxy/downstream.hpp"
#include "proxy/forwarding.hpp"

namespace rlbpf {

class Worker;

// Carries one request to a backend and the response back, both as they come.
class Relay {
 public:
  struct End {
    int status = 0;
    std::string_view error;  // if set, nothing was sent, and the client is owed this answer
    std::uint64_t body_bytes = 0;
  };

  Relay(Worker& worker, Task& owner) : worker_(worker), owner_(owner), deadline_(owner) {}

  // Copies what it needs of `head`. Nothing is sent before the first advance().
  void prepare(const RequestHead& head, const Hop& hop, BackendGroup& backends);
  // Call it on each wake of the owner. `own_headers` are added to the response.
  std::optional<End> advance(Downstream& client, std::span<const Header> own_headers);
  // What the client has been sent so far.
  End sent() const { return {.status = now_.status, .body_bytes = now_.body_bytes}; }
  void reset();

 private:
  // Everything that starts anew with each request.
  struct Progress {
    BackendGroup* backends = nullptr;
    Backend* backend = nullptr;
    std::size_t written = 0;  // of outgoing_
    std::uint64_t body_bytes = 0;
    int status = 0;
    bool is_head = false;
    bool chunked = false;
    bool owes_continue = false;
    bool wants_websocket = false;
    bool replayable = false;
    bool held = false;
    bool request_ended = false;
    bool established = false;
    bool write_failed = false;
    bool heard = false;
    bool tunnel = false;
    bool long_lived = false;
    bool moved = false;
    bool timed_out = false;
  };

  std::optional<End> step(Downstream& client, std::span<const Header> own_headers);
  std::optional<End> take_request_body(Downstream& client);
  std::optional<End> connect();
  void send_request();
  std::optional<End> receive(Downstream& client, std::span<const Header> own_headers);
  std::optional<End> pass_heads(Downstream& client, std::span<const Header> own_headers);
  std::optional<End> pass_body(Downstream& client);
  std::optional<End> handle_close(Downstream& client, Stream::Io how);
  std::optional<End> watch_time(Downstream& client);
  bool all_written() const { return now_.written == outgoing_.size() && connection_->output.empty(); }
  void drop_backend(std::string_view why);
  End give_up(Downstream& client, int status, std::string_view error);

  Worker& worker_;
  Task& owner_;
  Deadline deadline_;
  Buffer outgoing_;
  std::unique_ptr<BackendConnection> connection_;
  absl::InlinedVector<const Backend*, 2> tried_;
  Progress now_;
  bool retrying_ = false;
};

}  // namespace rlbpf
