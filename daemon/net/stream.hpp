#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "base/descriptor.hpp"
#include "net/buffer.hpp"
#include "net/event_loop.hpp"

struct ssl_st;

namespace rlbpf {

struct FreeTlsSession {
  void operator()(ssl_st* session) const;
};
using TlsSession = std::unique_ptr<ssl_st, FreeTlsSession>;

// A connection, plain or TLS, that never blocks and makes no system call that it knows would fail.
class Stream {
 public:
  enum class Io { done, blocked, ended, failed };

  explicit Stream(Task& owner) { readiness_.task = &owner; }

  // `connecting` if connect() is still under way.
  bool open(Descriptor socket, bool connecting);
  void start_tls(TlsSession session);
  void close();
  // Finishes connecting and the TLS handshake. Call it until it is done, before any other I/O.
  Io establish();

  Io read(Buffer& into);
  // Copies what has come on the socket without taking it off. Blocked means that no event has come since the
  // last look.
  Io peek(Buffer& into);
  // Takes off bytes that peek() has shown.
  void skip(std::size_t count);
  // Sends what it can of `pending` and then of `more`, and takes that off both. Done means all of it.
  Io write(Buffer& pending, std::string_view& more);
  Io write(Buffer& pending) {
    std::string_view nothing;
    return write(pending, nothing);
  }
  // Sends `pending` and the end of the stream, in one packet if it can. Not for TLS.
  Io write_last(Buffer& pending);
  void end_writing();

  // Whether the kernel still holds bytes that it has not sent.
  bool has_unsent() const;
  // How many bytes the peer has taken so far. Writability would not tell: it comes only when a third of the
  // kernel's buffer is free, which a slow reader can take minutes to bring about.
  std::int64_t bytes_taken() const;

  bool is_tls() const { return session_ != nullptr; }
  bool broken() const { return readiness_.broken; }
  bool peer_closed() const { return readiness_.peer_closed; }
  int fd() const { return socket_.get(); }
  // The protocol that the TLS handshake agreed on, if any.
  std::string_view application_protocol() const;
  // After Io::failed.
  std::string failure() const;

 private:
  Io fail_with_errno();
  Io tls_outcome(int result);
  Io read_tls(std::span<char> room, std::size_t& count);
  Io write_tls(Buffer& pending, std::string_view& more);

  Descriptor socket_;
  int error_ = 0;
  TlsSession session_;
  Readiness readiness_;
  bool connecting_ = false;
  bool handshaking_ = false;
  unsigned long tls_error_ = 0;
  std::int64_t bytes_written_ = 0;  // without TLS
};

}  // namespace rlbpf
