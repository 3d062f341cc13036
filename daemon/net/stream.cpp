#include "net/stream.hpp"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <linux/sockios.h>
#include <sys/ioctl.h>
#include <algorithm>
#include <array>

#include "base/result.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kLeastRead = 16 << 10;

// glibc's recv() and send() let a thread be cancelled, at two locked instructions a call.
ssize_t receive_from(int fd, std::span<char> room) {
  return syscall(SYS_recvfrom, fd, room.data(), room.size(), 0, nullptr, nullptr);
}
ssize_t send_to(int fd, std::string_view bytes) {
  return syscall(SYS_sendto, fd, bytes.data(), bytes.size(), MSG_NOSIGNAL, nullptr, 0);
}

}  // namespace

void FreeTlsSession::operator()(ssl_st* session) const { SSL_free(session); }

bool Stream::open(Descriptor socket, bool connecting) {
  socket_ = std::move(socket);
  readiness_ = {.task = readiness_.task, .writable = !connecting};
  connecting_ = connecting;
  error_ = 0;
  tls_error_ = 0;
  if (readiness_.task->loop().watch(socket_.get(), readiness_)) return true;
  error_ = errno;
  return false;
}

void Stream::start_tls(TlsSession session) {
  session_ = std::move(session);
  SSL_set_fd(session_.get(), socket_.get());
  handshaking_ = true;
}

void Stream::close() {
  session_.reset();
  socket_.reset();
  handshaking_ = false;
}

Stream::Io Stream::establish() {
  if (connecting_) {
    if (!readiness_.writable) return Io::blocked;
    socklen_t size = sizeof error_;
    if (readiness_.broken) getsockopt(fd(), SOL_SOCKET, SO_ERROR, &error_, &size);
    if (error_ != 0) return Io::failed;
    connecting_ = false;
  }
  if (handshaking_) {
    const int result = SSL_do_handshake(session_.get());
    if (result != 1) return tls_outcome(result) == Io::blocked ? Io::blocked : Io::failed;
    handshaking_ = false;
  }
  return Io::done;
}

Stream::Io Stream::fail_with_errno() {
  error_ = errno;
  return Io::failed;
}

Stream::Io Stream::tls_outcome(int result) {
  switch (SSL_get_error(session_.get(), result)) {
    case SSL_ERROR_WANT_READ: readiness_.readable = false; return Io::blocked;
    case SSL_ERROR_WANT_WRITE: readiness_.writable = false; return Io::blocked;
    case SSL_ERROR_ZERO_RETURN: return Io::ended;
    default:
      error_ = errno;
      tls_error_ = ERR_peek_error();
      ERR_clear_error();
      return Io::failed;
  }
}

Stream::Io Stream::read(Buffer& into) {
  if (!readiness_.readable && !(session_ && SSL_has_pending(session_.get()))) return Io::blocked;
  const std::span<char> room = into.room(kLeastRead);
  std::size_t count = 0;
  Io outcome = Io::done;
  if (session_) {
    outcome = read_tls(room, count);
  } else if (const ssize_t received = receive_from(fd(), room); received >= 0) {
    count = received;
    if (count == 0) outcome = Io::ended;
    // A short read has emptied the socket, and whatever comes next brings a new event.
    if (count < room.size() && !readiness_.peer_closed) readiness_.readable = false;
  } else if (errno == EAGAIN) {
    readiness_.readable = false;
    outcome = Io::blocked;
  } else {
    outcome = fail_with_errno();
  }
  into.commit(count);
  into.trim();
  return outcome;
}

Stream::Io Stream::peek(Buffer& into) {
  if (!std::exchange(readiness_.readable, false)) return Io::blocked;
  const std::span<char> room = into.room(kLeastRead);
  const ssize_t received = recv(fd(), room.data(), room.size(), MSG_PEEK);
  if (received < 0) return errno == EAGAIN ? Io::blocked : fail_with_errno();
  into.commit(received);
  return received > 0 ? Io::done : Io::ended;
}

void Stream::skip(std::size_t count) {
  if (count > 0) recv(fd(), nullptr, count, MSG_TRUNC);
  readiness_.readable = true;
}

Stream::Io Stream::read_tls(std::span<char> room, std::size_t& count) {
  BIO* const socket = SSL_get_rbio(session_.get());
  const std::uint64_t before = BIO_number_read(socket);
  if (SSL_read_ex(session_.get(), room.data(), room.size(), &count) != 1) return tls_outcome(0);
  // OpenSSL reads ahead by a whole record's room, so far less than that was a short read.
  const std::uint64_t taken = BIO_number_read(socket) - before;
  if (taken > 0 && taken < kLeastRead / 4 && count <= taken && !readiness_.peer_closed &&
      !SSL_has_pending(session_.get())) {
    readiness_.readable = false;
  }
  return Io::done;
}

Stream::Io Stream::write(Buffer& pending, std::string_view& more) {
  if (pending.empty() && more.empty()) return Io::done;
  if (!readiness_.writable) return Io::blocked;
  if (session_) return write_tls(pending, more);
  std::array<iovec, 2> parts{{{const_cast<char*>(pending.view().data()), pending.size()},
                              {const_cast<char*>(more.data()), more.size()}}};
  const msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
  const ssize_t sent = more.empty() ? send_to(fd(), pending.view()) : sendmsg(fd(), &message, MSG_NOSIGNAL);
  if (sent < 0 && errno != EAGAIN) return fail_with_errno();
  const std::size_t count = std::max<ssize_t>(sent, 0);
  bytes_written_ += static_cast<std::int64_t>(count);
  const std::size_t from_pending = std::min(count, pending.size());
  pending.consume(from_pending);
  pending.trim();
  more.remove_prefix(count - from_pending);
  if (pending.empty() && more.empty()) return Io::done;
  readiness_.writable = false;
  return Io::blocked;
}

Stream::Io Stream::write_last(Buffer& pending) {
  const ssize_t sent = send(fd(), pending.view().data(), pending.size(), MSG_NOSIGNAL | MSG_MORE);
  if (sent < 0 && errno != EAGAIN) return fail_with_errno();
  bytes_written_ += std::max<ssize_t>(sent, 0);
  pending.consume(std::max<ssize_t>(sent, 0));
  if (!pending.empty()) return Io::blocked;
  pending.trim();
  shutdown(fd(), SHUT_WR);
  return Io::done;
}

Stream::Io Stream::write_tls(Buffer& pending, std::string_view& more) {
  pending << std::exchange(more, {});
  while (!pending.empty()) {
    std::size_t sent = 0;
    if (SSL_write_ex(session_.get(), pending.view().data(), pending.size(), &sent) != 1) {
      return tls_outcome(0) == Io::blocked ? Io::blocked : Io::failed;
    }
    pending.consume(sent);
  }
  pending.trim();
  return Io::done;
}

void Stream::end_writing() {
  if (session_ && !handshaking_) {
    SSL_shutdown(session_.get());
    ERR_clear_error();
  }
  shutdown(fd(), SHUT_WR);
}

bool Stream::has_unsent() const {
  int bytes = 0;
  return ioctl(fd(), SIOCOUTQNSD, &bytes) == 0 && bytes > 0;
}

std::int64_t Stream::bytes_taken() const {
  int held = 0;
  ioctl(fd(), SIOCOUTQ, &held);
  return (session_ ? static_cast<std::int64_t>(BIO_number_written(SSL_get_wbio(session_.get())))
                   : bytes_written_) -
         held;
}

std::string_view Stream::application_protocol() const {
  const unsigned char* name = nullptr;
  unsigned size = 0;
  if (session_) SSL_get0_alpn_selected(session_.get(), &name, &size);
  return {reinterpret_cast<const char*>(name), size};
}

std::string Stream::failure() const {
  if (session_ && SSL_get_verify_result(session_.get()) != X509_V_OK) {
    return std::string("TLS certificate: ") +
           X509_verify_cert_error_string(SSL_get_verify_result(session_.get()));
  }
  if (const char* reason = tls_error_ != 0 ? ERR_reason_error_string(tls_error_) : nullptr)
    return std::string("TLS: ") + reason;
  return error_ != 0 ? describe_errno(error_) : "the connection was closed";
}

}  // namespace rlbpf
