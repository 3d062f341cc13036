#pragma once

#include "proxy/client_connection.hpp"
#include "proxy/downstream.hpp"
#include "proxy/http1_parser.hpp"

namespace rlbpf {

class RequestHandler;

// HTTP/1.0 and 1.1: one request at a time, so pipelined ones are answered in order.
class Http1Codec final : public Codec, Downstream {
 public:
  explicit Http1Codec(ClientConnection& connection);
  ~Http1Codec() override;

  Wait advance() override;
  void time_out() override;
  void resume() override;

 private:
  // Nothing means that there is more to do.
  std::optional<Wait> next_request();
  std::optional<Wait> discard_body();
  void reject(int status, std::string_view message, std::string_view received);
  // The start of the next head or chunk, which can be sent early to test whether the client is still there.
  // Empty if there is none.
  std::string_view probe_bytes() const;

  BodyPiece read_body() override;
  std::span<const Header> trailers() const override { return parser_.trailers(); }
  void send_head(const ResponseHead& head) override;
  bool has_room() const override { return connection_.has_room(); }
  bool has_hung_up() const override { return connection_.stream.peer_closed(); }
  void send_body(std::string_view bytes) override;
  void finish(std::span<const Header> trailers) override;
  void abort() override;

  ClientConnection& connection_;
  Http1Parser parser_;
  RequestHandler* exchange_ = nullptr;
  std::optional<Wait> ending_;
  std::uint8_t probed_ = 0;  // bytes sent ahead of the next head or chunk
  bool has_sent_head_ = false;
  bool served_any_ = false;
  bool body_unread_ = false;
  bool body_discardable_ = false;
  bool modern_ = true;
  bool keep_alive_ = true;
  bool chunked_ = false;
  bool tunnel_ = false;
  bool input_suspect_ = false;
  bool told_of_hangup_ = false;
  bool advancing_ = false;
};

}  // namespace rlbpf
