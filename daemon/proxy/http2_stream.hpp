#pragma once

#include <nghttp2/nghttp2.h>

#include <string>
#include <vector>

#include "net/buffer.hpp"
#include "net/deadline.hpp"
#include "proxy/downstream.hpp"

namespace rlbpf {

class ClientConnection;
class Exchange;

// Header fields that own their text.
class FieldList {
 public:
  void add(std::string_view name, std::string_view value);
  // Valid until the next change.
  std::span<const Header> view();
  std::size_t bytes() const { return text_.size(); }
  std::size_t size() const { return sizes_.size(); }
  void clear();

 private:
  std::string text_;
  std::vector<std::pair<std::uint32_t, std::uint32_t>> sizes_;
  std::vector<Header> headers_;
};

// One request on an HTTP/2 connection. The codec passes it what nghttp2 reports.
class Http2Stream final : public Task, public ListHook, Downstream {
 public:
  Http2Stream(ClientConnection& connection, nghttp2_session* session)
      : Task(loop_of(connection)), connection_(connection), session_(session) {}
  ~Http2Stream() override { close(); }

  // A closed stream may be opened again.
  void open(std::int32_t id);
  void close();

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
  void resume_sending();

  BodyPiece read_body() override;
  std::span<const Header> trailers() const override { return request_trailers_; }
  void send_head(const ResponseHead& head) override;
  bool has_room() const override { return response_body_.size() < kMostUnsent; }
  bool has_hung_up() const override { return false; }
  void send_body(std::string_view bytes) override;
  void finish(std::span<const Header> trailers) override;
  void abort() override;

  static constexpr std::size_t kMostUnsent = 32 << 10;

  ClientConnection& connection_;
  nghttp2_session* const session_;
  Deadline deadline_{*this};
  Exchange* exchange_ = nullptr;
  FieldList fields_;  // the request's headers, then its trailers
  FieldList response_trailers_;
  std::span<const Header> request_trailers_;
  std::string cookies_;
  Buffer request_body_;
  Buffer response_body_;
  struct {
    std::int32_t id = 0;
    bool started = false;
    bool too_large = false;
    bool request_ended = false;
    bool response_ended = false;
    bool deferred = false;
  } now_;
};

}  // namespace rlbpf
