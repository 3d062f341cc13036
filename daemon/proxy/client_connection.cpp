#include "proxy/client_connection.hpp"

#include <sys/socket.h>

#include "base/log.hpp"
#include "net/sockets.hpp"
#include "proxy/http1_codec.hpp"
#include "proxy/http2_codec.hpp"
#include "proxy/proxy_protocol.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

using Io = Stream::Io;
using Wait = Codec::Wait;

constexpr std::size_t kLeastUncopied = 8 << 10;
constexpr std::string_view kHttp2Opening = "PRI * HTTP/2.0";

void note_refusal(Worker& worker, std::string_view option) {
  static log::Throttle throttle(kMinute, 2);
  worker.stats().refused_connections.add();
  if (throttle.admit()) log::warning("closing new connections: {} is reached", option);
}

void note_eviction(Worker& worker) {
  static log::Throttle throttle(kMinute);
  worker.stats().evicted_connections.add();
  if (throttle.admit())
    log::warning(
        "closing idle connections, and those of the client that holds most: --max-connections is reached");
}

// Envoy passes its requests when it cannot ask, so nothing else would show a wrong certificate.
void note_failed_handshake(Address peer, const Stream& stream) {
  static log::Throttle throttle(kMinute, 4);
  if (throttle.admit())
    log::warning("TLS with {} failed on --rls-listen: {}", peer.to_string(), stream.failure());
}

}  // namespace

ClientConnection::ClientConnection(Worker& worker, const ListenerSettings& settings, Descriptor socket,
                                   Address peer)
    : Task(worker.loop()), worker_(worker), settings_(settings), peer_(peer) {
  ProxyServices& services = worker_.services();
  // Health checks and metrics get through however full the proxy is.
  if (role() == Role::admin) worker_.make_room_for_probe();
  while (role() != Role::admin && !failed_ &&
         !services.connections.enter(slot_, services.bounds.connections)) {
    const std::optional<Address> newcomer = client();
    failed_ = !worker_.make_room(newcomer ? services.connections.held_by(*newcomer) : 0);
    if (!failed_) note_eviction(worker_);
  }
  if (failed_) note_refusal(worker_, "--max-connections");
  failed_ = failed_ || !stream.open(std::move(socket), false);
  worker_.add(*this);
  wake();
}

ClientConnection::~ClientConnection() {
  // So that a response which ends with the connection is not taken for whole.
  if (answering_ || !output.empty()) reset_on_close();
  codec_.reset();
  worker_.services().connections.leave(slot_);
  unlink();
  worker_.note_closed();
}

void ClientConnection::send(std::string_view bytes) {
  if (bytes.size() >= kLeastUncopied && !failed_) failed_ = stream.write(output, bytes) == Io::failed;
  output << bytes;
  wake();
}

void ClientConnection::reset_on_close() {
  const ::linger at_once{.l_onoff = 1};
  setsockopt(stream.fd(), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
}

void ClientConnection::report_entrance() {
  EntranceObserver* observer = worker_.services().bans.observer();
  if (observer == nullptr || role() != Role::proxy || failed_ || std::exchange(entrance_reported_, true))
    return;
  observer->note_banned_arrival(original_destination(stream.fd()), loop().now().steady);
}

// An orderly close would wait for answers that the kernel now drops.
void ClientConnection::expel() {
  report_entrance();
  if (codec_) stream.write(output);
  reset_on_close();
  failed_ = true;
  wake();
}

void ClientConnection::run() {
  if (failed_ || slot_.is_evicted() || !(lingering_ ? linger() : serve())) delete this;
}

bool ClientConnection::open() {
  if (request_deadline_.expired()) return false;
  if (opening_ == Opening::proxy_header && !read_proxy_header()) return false;
  if (opening_ == Opening::admission && !admit()) return false;
  const Io made = opening_ == Opening::handshake ? stream.establish() : Io::blocked;
  if (made == Io::failed && role() == Role::rls) note_failed_handshake(peer_, stream);
  request_deadline_.keep(worker_.draining() && made == Io::done ? worker_.deadlines().grace
                                                                : worker_.deadlines().header);
  return made == Io::done ? choose_codec() : made != Io::failed;
}

// Without TLS, only a client's first bytes tell its version of HTTP.
bool ClientConnection::choose_codec() {
  bool is_http2 = stream.application_protocol() == "h2";
  while (!stream.is_tls() && role() != Role::admin) {
    const std::string_view first = input.view().substr(0, kHttp2Opening.size());
    is_http2 = first == kHttp2Opening;
    if (is_http2 || !kHttp2Opening.starts_with(first)) break;
    if (const Io result = stream.read(input); result != Io::done) return result == Io::blocked;
  }
  codec_ = is_http2 ? make_http2_codec(*this) : std::make_unique<Http1Codec>(*this);
  return true;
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
  if (settings_.tls) stream.start_tls((role() == Role::rls ? services.rls.tls : services.tls)->new_session());
  const std::optional<Address> address = client();
  if (!address || services.connections.identify(slot_, *address, services.bounds.connections_per_client))
    return true;
  note_refusal(worker_, "--max-client-connections");
  return false;
}

std::optional<Address> ClientConnection::client() const {
  if (role() != Role::proxy) return std::nullopt;
  const Ruleset& ruleset = worker_.routing()->ruleset();
  if (ruleset.clients().trusts(peer_) || ruleset.access(peer_) == Access::allow) return std::nullopt;
  return ruleset.policy().client_of(peer_).first;
}

bool ClientConnection::serve() {
  if (!codec_ && !open()) return false;
  if (!codec_) return true;
  if (stream.broken()) return false;
  // All the connections of one wakeup are read, then served, then written to. A system call between two
  // requests would push the code that serves them out of the processor's caches.
  if (turn_ == Turn::read && !answering_ && !stream.is_tls() && input.empty() && output.empty() &&
      stream.read(input) == Io::done) {
    turn_ = Turn::serve;
    wake();
    return true;
  }
  if (request_deadline_.expired() || (deadline_.expired() && !awaits_reader_)) {
    request_deadline_.clear();
    deadline_.clear();
    awaits_reader_ = false;
    codec_->time_out();
  } else if (deadline_.expired() && !reader_keeps_pace()) {
    return false;
  }
  const Wait wait = codec_->advance();
  input.trim();
  answering_ = wait == Wait::exchange || wait == Wait::hangup || wait == Wait::abort;
  if (std::exchange(turn_, Turn::read) == Turn::serve && !output.empty() && wait == Wait::request) {
    wake();
    return true;
  }
  if (wait == Wait::end && !output.empty() && !stream.is_tls() && stream.write_last(output) == Io::failed)
    return false;
  if (!flush() || wait == Wait::abort) return false;
  if (output.empty() && (wait == Wait::end || wait == Wait::end_unread))
    return close_gently(wait == Wait::end_unread);
  slot_.set_busy(answering_ || !output.empty());
  time_request(wait);
  return time_transfer(wait);
}

void ClientConnection::time_request(Wait wait) {
  if (wait != Wait::request && wait != Wait::head) return;
  // The last response is still leaving.
  if (!output.empty() && !request_deadline_.is_set()) return;
  Deadlines& deadlines = worker_.deadlines();
  if (worker_.draining() && input.empty()) return request_deadline_.keep(deadlines.grace);
  // Once a head has begun its time limit keeps running, even if its bytes turn out to be an empty line.
  const bool has_begun = wait == Wait::head || request_deadline_.is_of(deadlines.header);
  request_deadline_.keep(has_begun ? deadlines.header : deadlines.idle);
}

bool ClientConnection::time_transfer(Wait wait) {
  Deadlines& deadlines = worker_.deadlines();
  if (!output.empty()) {
    await_reader(deadlines.body);
    return true;
  }
  if (std::exchange(awaits_reader_, false)) {
    deadline_.clear();
    waited_ += loop().now().steady - waiting_since_;
    if (waited_ >= deadlines.body.length() && !reader_keeps_pace()) return false;
  }
  if (wait == Wait::body || wait == Wait::hangup) {
    deadline_.keep(wait == Wait::body ? deadlines.body : deadlines.probe);
  } else {
    deadline_.clear();
  }
  return true;
}

void ClientConnection::await_reader(DeadlineQueue& queue) {
  if (std::exchange(awaits_reader_, true) && deadline_.is_of(queue)) return;
  if (waited_ == 0) taken_ = stream.bytes_taken();
  waiting_since_ = loop().now().steady;
  deadline_.restart(queue);
}

// Ends the wait, so that a new one begins.
bool ClientConnection::reader_keeps_pace() {
  deadline_.clear();
  waited_ = 0;
  waiting_since_ = loop().now().steady;
  return stream.bytes_taken() - taken_ >= static_cast<std::int64_t>(worker_.bounds().least_progress());
}

bool ClientConnection::flush() {
  const bool was_full = !has_room();
  if (stream.write(output) == Io::failed) return false;
  if (was_full && has_room()) codec_->resume();
  return true;
}

// Input that meets a closed socket resets the connection, and the client could lose the response.
bool ClientConnection::close_gently(bool client_may_send) {
  lingering_ = client_may_send || stream.has_unsent();
  if (lingering_ || stream.is_tls()) stream.end_writing();
  // A lingering connection may be closed from within any exchange, so it must have none of its own.
  codec_.reset();
  request_deadline_.clear();
  slot_.set_busy(false);
  return lingering_ && linger();
}

bool ClientConnection::linger() {
  if (deadline_.expired() &&
      !(deadline_.is_of(worker_.deadlines().linger) && stream.has_unsent() && reader_keeps_pace()))
    return false;
  const bool hurries = worker_.draining() && !stream.has_unsent();
  await_reader(hurries ? worker_.deadlines().grace : worker_.deadlines().linger);
  const Io result = stream.read(input);
  input.clear();
  if (result == Io::done) wake();
  return result == Io::done || result == Io::blocked;
}

}  // namespace rlbpf
