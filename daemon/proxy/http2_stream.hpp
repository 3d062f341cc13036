#pragma once

#include <nghttp2/nghttp2.h>

#include <string>
#include <vector>

#include "net/buffer.hpp"
#include "net/deadline.hpp"
#include "proxy/downstream.hpp"
#include "proxy/http2_fields.hpp"

namespace rlbpf {

class ClientConnection;
class RequestHandler;

// What the streams of one connection share.
struct Http2Session {
  // How much of its request's body a stream may hold. One that waits for its backend keeps the small window.
  static constexpr std::int32_t kSmallWindow = 64 << 10;
  static constexpr std::int32_t kLargeWindow = 256 << 10;
  static constexpr int kMostLargeWindows = 8;

  ClientConnection& connection;
  nghttp2_session* handle = nullptr;
  std::uint64_t data_sent = 0;
  int large_windows = 0;
};

// One request on an HTTP/2 connection. The codec passes it what nghttp2 reports.
class Http2Stream final : public Task, public ListHook, Downstream {
 public:
  explicit Http2Stream(Http2Session& shared)
      : Task(loop_of(shared.connection)),
        shared_(shared),
        connection_(shared.connection),
        session_(shared.handle) {}
  ~Http2Stream() override { close(); }

  // A closed stream may be opened again.
  void open(std::int32_t id);
  void close();
  // Its head has come whole.
  bool has_started() const { return now_.started; }
  // For the log, where nghttp2 has refused the head.
  void report_if_malformed();

  void take_field(std::string_view name, std::string_view value);
  void take_data(std::string_view bytes);
  void end_frame(bool ends_request);
  // Moves the next `size` bytes of the response's body to the connection's output.
  void write_data(std::size_t size);
  void end_response();

 private:
  static EventLoop& loop_of(const ClientConnection& connection);
  static ssize_t offer_data(nghttp2_session*, std::int32_t, std::uint8_t*, std::size_t most,
                            std::uint32_t* flags, nghttp2_data_source* source, void*);

  void run() override;
  void start();
  RequestHead read_head();
  void resume_sending();
  void await_reader();
  bool is_held_up_by_others() const;

  BodyPiece read_body() override;
  std::span<const Header> trailers() const override { return request_trailers_; }
  void send_head(const ResponseHead& head) override;
  bool has_room() const override { return response_body_.size() < kMostUnsent; }
  bool has_hung_up() const override { return false; }
  void send_body(std::string_view bytes) override;
  void finish(std::span<const Header> trailers) override;
  void abort() override;

  static constexpr std::size_t kMostUnsent = 32 << 10;

  Http2Session& shared_;
  ClientConnection& connection_;
  nghttp2_session* const session_;
  Deadline deadline_{*this};
  RequestHandler* exchange_ = nullptr;
  FieldList fields_;  // the request's headers, then its trailers
  FieldList response_trailers_;
  std::span<const Header> request_trailers_;
  std::string cookies_;
  Buffer request_body_;
  Buffer response_body_;
  struct {
    std::int32_t id = 0;
    std::uint64_t body_read = 0;
    std::uint64_t progress = 0;          // bytes sent, since the wait for the client to read began
    std::uint64_t data_sent_before = 0;  // on the whole connection, by then
    bool has_large_window = false;
    bool started = false;
    bool too_large = false;
    bool request_ended = false;
    bool response_ended = false;
    bool deferred = false;
  } now_;
};

}  // namespace rlbpf
