#pragma once

#include "proxy/backend.hpp"
#include "proxy/replay_buffer.hpp"
#include "proxy/upstream.hpp"

namespace rlbpf {

// A request to an HTTP/1.1 backend, on a connection of its own.
class Http1Upstream final : public Upstream {
 public:
  Http1Upstream(WorkerContext& worker, Task& owner) : worker_(worker), owner_(owner) {}

  void prepare(const RequestHead& head, const Hop& hop) override;
  void send_body(std::string_view bytes) override;
  void finish(std::span<const Header> trailers) override;
  std::size_t backlog() const override;

  Link connect(Backend& backend, bool may_reuse) override;
  bool flush() override;
  bool is_being_read() override;
  ResponsePiece receive(ResponseHead& head) override;
  std::span<const Header> trailers() override;
  std::string failure() const override { return failure_; }

  bool rewind() override;
  bool hang_up() override;
  void reset() override;

 private:
  ResponsePiece parse_head(ResponseHead& head);
  ResponsePiece parse_body();
  ResponsePiece handle_close(Stream::Io how);

  WorkerContext& worker_;
  Task& owner_;
  ReplayBuffer outgoing_;
  std::unique_ptr<BackendConnection> connection_;
  std::string failure_;
  struct {
    bool is_head = false;
    bool is_chunked = false;
    bool is_idempotent = false;
    bool wants_websocket = false;
    bool has_ended = false;
  } request_;
  // Starts anew with each connection.
  struct {
    Backend* backend = nullptr;
    std::int64_t bytes_taken = 0;
    bool has_sent = false;
    bool takes_no_more = false;
    bool has_heard = false;
    bool has_just_read = false;
    bool has_final_head = false;
    bool is_tunnel = false;
    bool has_ended = false;
  } attempt_;
};

}  // namespace rlbpf
