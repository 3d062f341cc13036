#include "proxy/http1_codec.hpp"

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
    return Wait::exchange;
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
  if (!wait) connection_.wake();
  return wait.value_or(Wait::head);
}

std::optional<Codec::Wait> Http1Codec::next_request() {
  Buffer& input = connection_.input;
  RequestHead head;
  const auto progress = input.empty() ? Http1Parser::Progress::incomplete : parser_.read_request(input, head);
  if (progress == Http1Parser::Progress::failed) {
    reject(parser_.fault().status, parser_.fault().message);
    return std::nullopt;
  }
  if (progress == Http1Parser::Progress::incomplete) {
    const Io result = connection_.stream.read(input);
    if (result == Io::blocked) return input.empty() && served_any_ ? Wait::request : Wait::head;
    if (result != Io::done) ending_ = Wait::end;
    return std::nullopt;
  }
  connection_.restart_clock();
  served_any_ = true;
  modern_ = head.protocol.ends_with('1');
  keep_alive_ = parser_.keep_alive();
  body_unread_ = head.has_body;
  body_discardable_ = !head.expects_continue && head.length && *head.length <= kMostDiscarded;
  exchange_ = &connection_.worker().take_exchange();
  exchange_->start(*this, head, connection_);
  return std::nullopt;
}

std::optional<Codec::Wait> Http1Codec::discard_body() {
  const State state = read_body().state;
  if (state == State::blocked) return Wait::body;
  if (state != State::data && state != State::ended) ending_ = Wait::end_unread;
  return std::nullopt;
}

void Http1Codec::reject(int status, std::string_view message) {
  keep_alive_ = false;
  input_suspect_ = modern_ = true;
  connection_.worker().take_exchange().reject(*this, status, message);
}

void Http1Codec::time_out() {
  if (connection_.input.empty() || body_unread_) {
    ending_ = Wait::end;
  } else {
    reject(408, "timed out reading the headers");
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
  (out << "HTTP/1.1 ").append_number(head.status) << " " << head.reason << "\r\n";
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
  if (chunked_) connection_.output.append_number(bytes.size(), 16) << "\r\n";
  connection_.send(bytes);
  if (chunked_) connection_.output << "\r\n";
}

void Http1Codec::finish(std::span<const Header> trailers) {
  if (chunked_) write_last_chunk(connection_.output, trailers);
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
