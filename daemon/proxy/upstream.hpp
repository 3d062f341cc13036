#pragma once

#include <string>

#include "proxy/forwarding.hpp"

namespace rlbpf {

class Backend;

constexpr std::string_view kTimedOutConnecting = "timed out connecting";

struct ResponsePiece {
  enum class Kind {
    blocked,
    head,  // any number of 1xx, then a final one
    data,
    ended,
    malformed,
    closed,
    stale,    // a kept connection closed before any answer: the backend may or may not have seen the request
    refused,  // the backend says that it has not acted on the request
  };

  Kind kind = Kind::blocked;
  std::string_view bytes;
};

// The backend's side of one request, whichever codec carries it. No call blocks or calls back. The codec
// wakes the exchange whenever there may be more to read or room to write.
class Upstream {
 public:
  enum class Link { made, pending, failed, out_of_descriptors };
  // A request of up to this size is kept after it is sent, for a retry.
  static constexpr std::size_t kMostKept = 48 << 10;
  static constexpr std::size_t kTakesNoMore = -1;

  // Copies what it needs of `head`. The request may be given whole before there is a connection.
  virtual void prepare(const RequestHead& head, const Hop& hop) = 0;
  virtual void send_body(std::string_view bytes) = 0;
  virtual void finish(std::span<const Header> trailers) = 0;
  // Bytes that have yet to leave, or kTakesNoMore.
  virtual std::size_t backlog() const = 0;

  // Call it with one backend until it is no longer pending, or until rewind().
  virtual Link connect(Backend& backend, bool may_reuse) = 0;
  // True if more of the request has left since the last call.
  virtual bool flush() = 0;
  // Whether the backend has taken bytes out of the kernel's buffers since the last call.
  virtual bool is_being_read() { return false; }
  // What it gives, and `head`, last until the next call.
  virtual ResponsePiece receive(ResponseHead& head) = 0;
  // Call it straight after the body has ended.
  virtual std::span<const Header> trailers() = 0;
  virtual std::string failure() const = 0;

  // Gives up the connection. True if the request can be sent again.
  virtual bool rewind() = 0;
  // The client has gone. True if the backend may be at work on its request.
  virtual bool hang_up() = 0;
  // Ends the request however far it got.
  virtual void reset() = 0;

 protected:
  ~Upstream() = default;
};

}  // namespace rlbpf
