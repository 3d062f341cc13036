#pragma once

#include <memory>
#include <string>
#include <vector>

#include "net/buffer.hpp"
#include "proxy/message.hpp"

namespace rlbpf {

// Reads HTTP/1 messages with Beast, and refuses all framing that two readers could take differently.
// What it returns views `input`, and lasts until that is next filled or trimmed.
class Http1Parser {
 public:
  enum class Progress { done, incomplete, failed };
  struct Fault {
    int status = 400;
    std::string_view message;
  };

  explicit Http1Parser(std::size_t most_head_bytes);
  ~Http1Parser();

  Progress read_request(Buffer& input, RequestHead& head);
  // `head.headers` is all that the peer sent, framing included.
  Progress read_response(Buffer& input, bool answers_head, ResponseHead& head);
  // Blocked means that `input` needs more.
  BodyPiece read_body(Buffer& input);

  bool body_ended() const;
  bool body_ends_with_connection() const;
  bool keep_alive() const;
  std::span<const Header> trailers() const;
  Fault fault() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace rlbpf
