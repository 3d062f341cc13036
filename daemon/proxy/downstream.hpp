#pragma once

#include "proxy/message.hpp"

namespace rlbpf {

// The client's side of one request, whichever codec carries it. No call blocks or calls back.
// The codec wakes the exchange whenever there may be more to read or room to write.
class Downstream {
 public:
  // The bytes last until the next call.
  virtual BodyPiece read_body() = 0;
  // Call it straight after the body has ended.
  virtual std::span<const Header> trailers() const = 0;

  // Any number of 1xx heads, then a final one. After a 101 the bodies are the two directions of a tunnel.
  virtual void send_head(const ResponseHead& head) = 0;
  virtual bool has_room() const = 0;
  // The client has closed its sending half, and perhaps both: only a write would tell.
  virtual bool has_hung_up() const = 0;
  virtual void send_body(std::string_view bytes) = 0;
  // One of these two is the last call.
  virtual void finish(std::span<const Header> trailers) = 0;
  virtual void abort() = 0;

 protected:
  ~Downstream() = default;
};

}  // namespace rlbpf
