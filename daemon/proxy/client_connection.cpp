#include "proxy/client_connection.hpp"

#include <sys/socket.h>

#include "proxy/http1_codec.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

using Io = Stream::Io;
using Wait = Codec::Wait;

constexpr std::size_t kLeastUncopied = 8 << 10;

}  // namespace

ClientConnection::ClientConnection(Worker& worker, const ListenerSettings& settings, Descriptor socket,
                                   Address peer)
    : Task(worker.loop()), worker_(worker), settings_(settings), peer_(peer) {
  failed_ = !stream.open(std::move(socket), false);
  worker_.add(*this);
  wake();
}

ClientConnection::~ClientConnection() {
  codec_.reset();
  unlink();
  worker_.note_closed();
}

void ClientConnection::send(std::string_view bytes) {
  if (bytes.size() >= kLeastUncopied && !failed_) {
    failed_ = stream.write(output, bytes) == Io::failed;
    restart_clock();
  }
  output << bytes;
  wake();
}

void ClientConnection::run() {
  if (failed_ || !(lingering_ ? linger() : serve())) delete this;
}

bool ClientConnection::open() {
  codec_ = std::make_unique<Http1Codec>(*this);
  return true;
}

bool ClientConnection::serve() {
  if (!codec_ && !open()) return false;
  if (!codec_) return true;
  if (stream.broken()) return false;
  if (deadline_.expired()) {
    if (!output.empty()) return false;
    codec_->time_out();
    restart_clock();
  }
  const Wait wait = codec_->advance();
  input.trim();
  if (!flush()) return false;
  if (wait == Wait::abort) {
    // A reset, so that a response which ends with the connection is not taken for whole.
    const ::linger at_once{.l_onoff = 1};
    setsockopt(stream.fd(), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
    return false;
  }
  if (output.empty() && (wait == Wait::end || wait == Wait::end_unread)) {
    if (wait == Wait::end_unread || stream.is_tls()) stream.end_writing();
    lingering_ = wait == Wait::end_unread;
    return lingering_ && linger();
  }
  if (DeadlineQueue* queue = queue_for(wait)) {
    deadline_.keep(*queue);
  } else {
    deadline_.clear();
  }
  return true;
}

DeadlineQueue* ClientConnection::queue_for(Wait wait) const {
  Deadlines& deadlines = worker_.deadlines();
  if (!output.empty()) return &deadlines.body;
  switch (wait) {
    case Wait::request: return worker_.draining() ? &deadlines.grace : &deadlines.idle;
    case Wait::head: return worker_.draining() && input.empty() ? &deadlines.grace : &deadlines.header;
    case Wait::body: return &deadlines.body;
    default: return nullptr;
  }
}

bool ClientConnection::flush() {
  const std::size_t before = output.size();
  const bool was_full = !has_room();
  if (stream.write(output) == Io::failed) return false;
  if (output.size() < before) restart_clock();
  if (was_full && has_room()) codec_->resume();
  return true;
}

// Closing with unread input would reset the connection, and the client could lose the response.
bool ClientConnection::linger() {
  deadline_.keep(worker_.draining() ? worker_.deadlines().grace : worker_.deadlines().linger);
  const Io result = stream.read(input);
  input.clear();
  if (result == Io::done) wake();
  return !deadline_.expired() && (result == Io::done || result == Io::blocked);
}

}  // namespace rlbpf
