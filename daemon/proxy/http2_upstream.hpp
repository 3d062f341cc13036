#pragma once

#include "proxy/backend.hpp"
#include "proxy/http2_fields.hpp"
#include "proxy/replay_buffer.hpp"
#include "proxy/upstream.hpp"

namespace rlbpf {

class Http2BackendConnection;

// A request to an HTTP/2 backend, as a stream on a connection that it shares with others.
class Http2Upstream final : public Upstream, public ListHook {
 public:
  Http2Upstream(WorkerContext& worker, Task& owner) : worker_(worker), owner_(owner) {}
  ~Http2Upstream() { reset(); }

  void prepare(const RequestHead& head, const Hop& hop) override;
  void send_body(std::string_view bytes) override;
  void finish(std::span<const Header> trailers) override;
  std::size_t backlog() const override { return attempt_.is_closed ? kTakesNoMore : body_.unsent().size(); }

  Link connect(Backend& backend, bool may_reuse) override;
  bool flush() override;
  ResponsePiece receive(ResponseHead& head) override;
  std::span<const Header> trailers() override { return response_trailers_.view(); }
  std::string failure() const override { return failure_; }

  bool rewind() override;
  bool hang_up() override;
  void reset() override;

  // The connection passes on what nghttp2 reports.
  // False if the fields are too large.
  bool take_field(std::string_view name, std::string_view value);
  void take_data(std::string_view bytes) { response_body_ << bytes; }
  void end_frame(bool is_headers, bool ends_response);
  ssize_t give_data(nghttp2_session* session, std::span<std::uint8_t> room, std::uint32_t& flags);
  void note_ready() { owner_.wake(); }
  // The stream or its connection has ended, and must not be used again.
  void note_closed(ResponsePiece::Kind how, std::string_view why);

 private:
  void submit(const Backend& backend);
  void read_head(ResponseHead& head);

  WorkerContext& worker_;
  Task& owner_;
  Http2BackendConnection* connection_ = nullptr;
  FieldList request_fields_;
  FieldList request_trailers_;
  ReplayBuffer body_;
  FieldList interim_fields_;
  FieldList response_fields_;
  FieldList response_trailers_;
  Buffer response_body_;
  std::string failure_;
  struct {
    bool is_head = false;
    bool is_idempotent = false;
    bool has_body = false;
    bool has_ended = false;
  } request_;
  // Starts anew with each connection.
  struct {
    std::int32_t id = 0;
    std::uint64_t bytes_given = 0;
    ResponsePiece::Kind end = ResponsePiece::Kind::blocked;
    bool is_closed = false;
    bool is_deferred = false;
    bool has_moved = false;
    bool has_interim = false;
    bool has_head = false;
    bool has_given_head = false;
    bool ends_with_head = false;
  } attempt_;
};

}  // namespace rlbpf
