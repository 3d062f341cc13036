#include "proxy/client_connection.hpp"

#include <sys/socket.h>

#include "base/log.hpp"
#include "proxy/http1_codec.hpp"
#include "proxy/http2_codec.hpp"
#include "proxy/proxy_protocol.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

using Io = Stream::Io;
using Wait = Codec::Wait;

constexpr std::size_t kLeastUncopied = 8 << 10;

void note_refusal(Worker& worker, std::string_view option) {
  static log::Throttle throttle(kMinute, 2);
  worker.stats().refused_connections.add();
  if (throttle.admit()) log::warning("closing new connections: {} is reached", option);
}

}  // namespace

ClientConnection::ClientConnection(Worker& worker, const ListenerSettings& settings, Descriptor socket,
                                   Address peer)
    : Task(worker.loop()), worker_(worker), settings_(settings), peer_(peer) {
  ProxyServices& services = worker_.services();
  // An idle connection gives way to a new one. Probes get through however full the proxy is.
  if (role() == Role::admin) worker_.make_room_for_probe();
  while (role() != Role::admin && !(counted_ = services.census.enter(services.bounds.connections)) &&
         !failed_)
    failed_ = !worker_.close_idle_client();
  if (failed_) note_refusal(worker_, "--max-connections");
  failed_ = failed_ || !stream.open(std::move(socket), false);
  worker_.add(*this);
  wake();
}

ClientConnection::~ClientConnection() {
  // So that a response which ends with the connection is not taken for whole.
  if (answering_ || !output.empty()) reset_on_close();
  codec_.reset();
  if (counted_) worker_.services().census.leave();
  if (counted_as_) worker_.services().census.leave(*counted_as_);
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

void ClientConnection::reset_on_close() {
  const ::linger at_once{.l_onoff = 1};
  setsockopt(stream.fd(), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
}

// An orderly close would wait for answers that the kernel now drops.
void ClientConnection::expel() {
  if (codec_) stream.write(output);
  reset_on_close();
  failed_ = true;
  wake();
}

bool ClientConnection::is_being_read() const {
  return stream.is_being_read(worker_.deadlines().body.length());
}

void ClientConnection::run() {
  if (failed_ || !(lingering_ ? linger() : serve())) delete this;
}

bool ClientConnection::open() {
  if (deadline_.expired()) return false;
  if (opening_ == Opening::proxy_header && !read_proxy_header()) return false;
  if (opening_ == Opening::admission && !admit()) return false;
  const Io made = opening_ == Opening::handshake ? stream.establish() : Io::blocked;
  if (made == Io::blocked) deadline_.keep(worker_.deadlines().header);
  if (made == Io::done)
    codec_ =
        stream.application_protocol() == "h2" ? make_http2_codec(*this) : std::make_unique<Http1Codec>(*this);
  return made != Io::failed;
}

// From any other peer, the header is a malformed request.
bool ClientConnection::read_proxy_header() {
  if (settings_.proxy_protocol && worker_.routing()->ruleset().clients().is_listed(peer_)) {
    Buffer first_bytes;
    const Io result = stream.peek(first_bytes);
    if (result != Io::done) return result == Io::blocked;
    const ProxyHeader header = ProxyHeader::parse(first_bytes.view());
    if (header.state == ProxyHeader::State::malformed) return false;
    if (header.state == ProxyHeader::State::incomplete) return !stream.peer_closed();
    stream.skip(header.size);

    peer_ = header.client.value_or(peer_);
  }
  opening_ = Opening::admission;
  return true;
}

bool ClientConnection::admit() {
  opening_ = Opening::handshake;
  ProxyServices& services = worker_.services();
  if (settings_.tls) stream.start_tls(services.tls->new_session());
  if (role() != Role::proxy) return true;
  const Ruleset& ruleset = worker_.routing()->ruleset();
  if (ruleset.clients().trusts(peer_) || ruleset.access(peer_) == Access::allow) return true;
  const Address client = ruleset.policy().client_of(peer_).first;
  if (services.census.enter(client, services.bounds.connections_per_client)) counted_as_ = client;
  if (!counted_as_) note_refusal(worker_, "--max-client-connections");
  return counted_as_.has_value();
}

bool ClientConnection::serve() {
  if (!codec_ && !open()) return false;
  if (!codec_) return true;
  if (stream.broken()) return false;
  if (deadline_.expired()) {
    if (output.empty()) {
      codec_->time_out();
    } else if (!is_being_read()) {
      return false;
    }
    restart_clock();
  }
  const Wait wait = codec_->advance();
  input.trim();
  answering_ = wait == Wait::exchange || wait == Wait::abort;
  if (!flush() || wait == Wait::abort) return false;
  if (output.empty() && (wait == Wait::end || wait == Wait::end_unread))
    return close_gently(wait == Wait::end_unread);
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
  // Only a wait for room is put off: the answers to PINGs must not keep an idle connection.
  if (output.size() < before && deadline_.is_of(worker_.deadlines().body)) restart_clock();
  if (was_full && has_room()) codec_->resume();
  return true;
}

// Input that meets a closed socket resets the connection, and the client could lose the response.
bool ClientConnection::close_gently(bool client_may_send) {
  lingering_ = client_may_send || stream.has_unsent();
  if (lingering_ || stream.is_tls()) stream.end_writing();
  // A lingering connection may be closed from within any exchange, so it must have none of its own.
  codec_.reset();
  return lingering_ && linger();
}

bool ClientConnection::linger() {
  if (deadline_.is_of(worker_.deadlines().linger) && deadline_.expired() && is_being_read()) restart_clock();
  const bool hurries = worker_.draining() && !stream.has_unsent();
  deadline_.keep(hurries ? worker_.deadlines().grace : worker_.deadlines().linger);
  const Io result = stream.read(input);
  input.clear();
  if (result == Io::done) wake();
  return !deadline_.expired() && (result == Io::done || result == Io::blocked);
}

}  // namespace rlbpf
