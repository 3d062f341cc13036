#pragma once

#include <absl/container/inlined_vector.h>

#include "limiter/settlement.hpp"
#include "proxy/backend.hpp"
#include "proxy/downstream.hpp"
#include "proxy/upstream.hpp"

namespace rlbpf {

// Carries one request to a backend and the response back, with retries and time limits.
class Relay {
 public:
  struct End {
    int status = 0;
    std::string_view error;  // if set, nothing was sent, and the client is owed this answer
    std::uint64_t body_bytes = 0;
  };

  Relay(WorkerContext& worker, Task& owner) : worker_(worker), owner_(owner), deadline_(owner) {}

  // `upstream` has been prepared with `head`. Nothing is sent before the first advance().
  void begin(const RequestHead& head, Upstream& upstream, BackendGroup& backends);
  // Tells `settlement` what passes, until reset().
  void report_to(Settlement& settlement) { now_.settlement = &settlement; }
  // Call it on each wake of the owner. `own_headers` are added to the response.
  std::optional<End> advance(Downstream& client, std::span<const Header> own_headers);
  // What the client has been sent so far.
  End sent() const { return {.status = now_.status, .body_bytes = now_.body_bytes}; }

  // For a request that has ended on the client's side alone. True if the backend may still be at work on it,
  // or a cost is yet to be read: then ask is_backend_done() on each wake.
  bool hang_up();
  bool is_backend_done();
  void reset();

 private:
  // What must have come of a request's body before a backend is used.
  enum class Hold : std::uint8_t {
    nothing,
    first_chunk,  // so that a request with broken framing never reaches the backend
    whole_body,   // so that a slow client does not occupy the backend
  };
  // Everything that starts anew with each request.
  struct Progress {
    Upstream* upstream = nullptr;
    BackendGroup* backends = nullptr;
    Backend* backend = nullptr;
    Settlement* settlement = nullptr;
    std::uint64_t body_bytes = 0;
    std::uint64_t moved_bytes = 0;  // to or from the client, since the deadline was set
    std::size_t buffered_bytes = 0;
    int status = 0;
    int retries = 0;
    Hold hold = Hold::nothing;
    bool owes_continue = false;
    bool is_grpc = false;
    bool request_ended = false;
    bool is_connected = false;
    bool is_tunnel = false;
    bool is_event_stream = false;
    bool has_response_ended = false;
    bool has_moved = false;
    bool timed_out_connecting = false;
  };

  std::optional<End> step(Downstream& client, std::span<const Header> own_headers);
  std::optional<End> take_request_body(Downstream& client);
  void count_buffered(std::size_t bytes);
  std::optional<End> connect();
  std::optional<End> receive(Downstream& client, std::span<const Header> own_headers);
  void pass_head(Downstream& client, ResponseHead head, std::span<const Header> own_headers);
  std::optional<End> handle_failure(Downstream& client, ResponsePiece::Kind kind);
  std::optional<End> watch_time(Downstream& client);
  bool wants_rest() const;
  void report_failure(std::string_view why);
  End blame_backend(Downstream& client, std::string_view why, int status, std::string_view error);
  End give_up(Downstream& client, int status, std::string_view error);

  WorkerContext& worker_;
  Task& owner_;
  Deadline deadline_;
  absl::InlinedVector<const Backend*, 2> tried_;
  Progress now_;
};

}  // namespace rlbpf
