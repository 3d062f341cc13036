#include "proxy/http1_codec.hpp"

#include "base/text.hpp"
#include "proxy/exchange.hpp"
#include "proxy/forwarding.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

using Io = Stream::Io;
using State = BodyPiece::State;

// Reading on through a refused request's body is cheaper than a new connection only up to a point.
constexpr std::uint64_t kMostDiscarded = 64 << 10;
constexpr int kRequestsInATurn = 64;
constexpr std::string_view kVersion = "HTTP/1.1 ";

// As far as its first line tells, for the log.
RequestHead guess_head(std::string_view received) {
  received = trim(received.substr(0, 256));
  received = received.substr(0, received.find_first_of("\r\n"));
  const std::string_view method = take_until(received, ' ');
  const std::string_view target = take_until(received, ' ');
  return {.method = method,
          .target = target,
          .protocol = received.starts_with("HTTP/") ? received.substr(0, 8) : ""};
}

}  // namespace

Http1Codec::Http1Codec(ClientConnection& connection)
    : connection_(connection), parser_(connection.worker().services().bounds.header_bytes) {}

Http1Codec::~Http1Codec() {
  if (exchange_ != nullptr) exchange_->cancel();
}

Codec::Wait Http1Codec::advance() {
  if (exchange_ != nullptr) {
    const bool hangs_up = has_hung_up() && !std::exchange(told_of_hangup_, true);
    if (body_unread_ || tunnel_ || hangs_up) exchange_->wake();
    return has_hung_up() && !probe_bytes().empty() ? Wait::hangup : Wait::exchange;
  }
  advancing_ = true;
  std::optional<Wait> wait;
  for (int turn = 0; !wait && turn < kRequestsInATurn; ++turn) {
    if (ending_) {
      wait = ending_;
    } else if (exchange_ != nullptr || !has_room()) {
      wait = Wait::exchange;
    } else {
      wait = body_unread_ ? discard_body() : next_request();
    }
  }
  advancing_ = false;
  if (!wait || (exchange_ != nullptr && has_hung_up())) connection_.wake();
  return wait.value_or(exchange_ != nullptr ? Wait::exchange : body_unread_ ? Wait::body : Wait::request);
}

// A client's FIN may mean "I am gone" or "I have sent all", and only a write tells which: a closed socket
// answers it with a reset. Every head starts with the version, and a chunk's size may start with zeros.
std::string_view Http1Codec::probe_bytes() const {
  const std::string_view ahead = !has_sent_head_ ? kVersion : chunked_ ? "0000" : "";
  return ahead.substr(probed_);
}

std::optional<Codec::Wait> Http1Codec::next_request() {
  Buffer& input = connection_.input;
  RequestHead head;
  const std::string_view received = input.view();
  const auto progress = input.empty() ? Http1Parser::Progress::incomplete : parser_.read_request(input, head);
  if (progress == Http1Parser::Progress::failed) {
    reject(parser_.fault().status, parser_.fault().message, received);
    return std::nullopt;
  }
  if (progress == Http1Parser::Progress::incomplete) {
    const Io result = connection_.stream.read(input);
    if (result == Io::blocked) return input.empty() && served_any_ ? Wait::request : Wait::head;
    if (result != Io::done) ending_ = Wait::end;
    return std::nullopt;
  }
  connection_.note_request();
  has_sent_head_ = told_of_hangup_ = false;
  served_any_ = true;
  modern_ = head.protocol.ends_with('1');
  keep_alive_ = parser_.keep_alive();
  body_unread_ = head.has_body;
  body_discardable_ = !head.expects_continue && head.length && *head.length <= kMostDiscarded;
  exchange_ = &connection_.worker().take_handler(connection_.role());
  exchange_->start(*this, head, connection_);
  return std::nullopt;
}

std::optional<Codec::Wait> Http1Codec::discard_body() {
  const State state = read_body().state;
  if (state == State::blocked) return Wait::body;
  if (state != State::data && state != State::ended) ending_ = Wait::end_unread;
  return std::nullopt;
}

void Http1Codec::reject(int status, std::string_view message, std::string_view received) {
  keep_alive_ = false;
  input_suspect_ = modern_ = true;
  connection_.worker().take_exchange().reject(*this, guess_head(received), connection_, status, message);
}

void Http1Codec::time_out() {
  if (exchange_ != nullptr) {
    const std::string_view byte = probe_bytes().substr(0, 1);
    connection_.output << byte;
    probed_ += byte.size();
  } else if (trim(connection_.input.view()).empty() || body_unread_) {
    ending_ = Wait::end;
  } else {
    reject(408, "timed out reading the headers", connection_.input.view());
    ending_ = Wait::end;
  }
}

void Http1Codec::resume() {
  if (exchange_ != nullptr) {
    exchange_->wake();
  } else {
    connection_.wake();
  }
}

BodyPiece Http1Codec::read_body() {
  Buffer& input = connection_.input;
  while (true) {
    if (tunnel_ && !input.empty()) {
      const std::string_view bytes = input.view();
      input.consume(bytes.size());
      return {State::data, bytes};
    }
    if (const BodyPiece piece = tunnel_ ? BodyPiece() : parser_.read_body(input);
        piece.state != State::blocked) {
      body_unread_ = piece.state == State::malformed || !parser_.body_ended();
      return piece;
    }
    input.trim();
    const Io result = connection_.stream.read(input);
    if (result == Io::blocked) return {};
    if (result != Io::done) return {tunnel_ ? State::ended : State::cut_off};
  }
}

void Http1Codec::send_head(const ResponseHead& head) {
  tunnel_ = head.status == 101;
  const bool is_final = head.status >= 200;
  if (!is_final && !modern_) return;
  Buffer& out = connection_.output;
  has_sent_head_ = is_final || tunnel_;
  (out << kVersion.substr(std::exchange(probed_, 0))).append_number(head.status)
      << " " << head.reason << "\r\n";
  write_headers(out, head.headers);
  if (tunnel_) {
    out << "Connection: upgrade\r\nUpgrade: websocket\r\n";
    keep_alive_ = chunked_ = false;
  } else if (is_final) {
    const bool open_ended = head.has_body && !head.length;
    chunked_ = open_ended && modern_;
    const bool skips_body = body_discardable_ && head.status != 408;
    if ((open_ended && !modern_) || (body_unread_ && !skips_body) || connection_.worker().draining())
      keep_alive_ = false;
    if (head.length) (out << "Content-Length: ").append_number(*head.length) << "\r\n";
    if (chunked_) out << "Transfer-Encoding: chunked\r\n";
    if (!keep_alive_) out << "Connection: close\r\n";
    if (keep_alive_ && !modern_) out << "Connection: keep-alive\r\n";
  }
  out << "\r\n";
  if (!advancing_) connection_.wake();
}

void Http1Codec::send_body(std::string_view bytes) {
  if (bytes.empty()) return;
  probed_ = 0;
  if (chunked_) connection_.output.append_number(bytes.size(), 16) << "\r\n";
  connection_.send(bytes);
  if (chunked_) connection_.output << "\r\n";
}

void Http1Codec::finish(std::span<const Header> trailers) {
  if (chunked_) write_last_chunk(connection_.output, trailers);
  probed_ = 0;
  exchange_ = nullptr;
  if (!keep_alive_) {
    // A client that asked for the close, and has been read to its end, sends nothing more.
    const bool silent =
        !input_suspect_ && !body_unread_ && connection_.input.empty() && !parser_.keep_alive();
    ending_ = silent ? Wait::end : Wait::end_unread;
  }
  if (!advancing_) connection_.wake();
}

void Http1Codec::abort() {
  exchange_ = nullptr;
  ending_ = Wait::abort;
  connection_.wake();
}

}  // namespace rlbpf
