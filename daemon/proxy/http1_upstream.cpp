#include "proxy/http1_upstream.hpp"

namespace rlbpf {
namespace {

using Io = Stream::Io;
using Kind = ResponsePiece::Kind;

}  // namespace

void Http1Upstream::prepare(const RequestHead& head, const Hop& hop) {
  write_request_head(outgoing_.input(), head, hop);
  request_ = {.is_head = head.method == "HEAD",
              .is_chunked = head.has_body && !head.length,
              .is_idempotent = is_idempotent(head.method),
              .wants_websocket = head.wants_websocket,
              .has_ended = !head.has_body};
}

void Http1Upstream::send_body(std::string_view bytes) {
  if (request_.is_chunked) {
    outgoing_.input().append_number(bytes.size(), 16) << "\r\n" << bytes << "\r\n";
  } else {
    outgoing_.input() << bytes;
  }
}

void Http1Upstream::finish(std::span<const Header> trailers) {
  request_.has_ended = true;
  if (request_.is_chunked) write_last_chunk(outgoing_.input(), trailers);
}

std::size_t Http1Upstream::backlog() const {
  if (attempt_.takes_no_more) return kTakesNoMore;
  return outgoing_.unsent().size() + (connection_ ? connection_->output.size() : 0);
}

Upstream::Link Http1Upstream::connect(Backend& backend, bool may_reuse) {
  attempt_.backend = &backend;
  if (!connection_ && may_reuse) connection_ = backend.reuse(owner_);
  if (!connection_) {
    connection_ = std::make_unique<BackendConnection>(owner_.loop(), owner_);
    if (const Link opened = backend.open(connection_->stream, worker_, failure_); opened != Link::pending)
      return opened;
  }
  const Io made = connection_->stream.establish();
  if (made == Io::failed) failure_ = connection_->stream.failure();
  return made == Io::done ? Link::made : made == Io::blocked ? Link::pending : Link::failed;
}

bool Http1Upstream::flush() {
  if (attempt_.takes_no_more) return false;
  const std::size_t before = backlog();
  std::string_view unsent = outgoing_.unsent();
  const bool has_failed = connection_->stream.write(connection_->output, unsent) == Io::failed;
  outgoing_.note_sent(outgoing_.unsent().size() - unsent.size(), request_.is_idempotent ? kMostKept : 0);
  const bool has_moved = backlog() < before;
  attempt_.has_sent |= has_moved;
  const bool ends_tunnel = attempt_.is_tunnel && request_.has_ended && backlog() == 0;
  if (ends_tunnel) connection_->stream.end_writing();
  // A backend may answer and close before it has read the whole request, so the response is still awaited.
  attempt_.takes_no_more = has_failed || ends_tunnel;
  return has_moved;
}

bool Http1Upstream::is_being_read() {
  const std::int64_t taken = connection_->stream.bytes_taken();
  return std::exchange(attempt_.bytes_taken, taken) < taken && connection_->stream.has_unsent();
}

ResponsePiece Http1Upstream::receive(ResponseHead& head) {
  while (true) {
    const ResponsePiece piece = attempt_.has_final_head ? parse_body() : parse_head(head);
    if (piece.kind != Kind::blocked) return piece;
    connection_->input.trim();
    // One read a turn, so that a fast transfer shares the loop.
    if (std::exchange(attempt_.has_just_read, false)) {
      owner_.wake();
      return {};
    }
    const Io result = connection_->stream.read(connection_->input);
    if (result == Io::blocked) return {};
    if (result != Io::done) return handle_close(result);
    if (!std::exchange(attempt_.has_heard, true)) outgoing_.forget_sent();
    attempt_.has_just_read = true;
  }
}

ResponsePiece Http1Upstream::parse_head(ResponseHead& head) {
  if (connection_->input.empty()) return {};
  const auto progress = connection_->parser.read_response(connection_->input, request_.is_head, head);
  if (progress == Http1Parser::Progress::incomplete) return {};
  if (progress == Http1Parser::Progress::failed || (head.status == 101 && !request_.wants_websocket)) {
    failure_ = progress == Http1Parser::Progress::failed ? connection_->parser.fault().message
                                                         : "it switched protocols unasked";
    return {Kind::malformed};
  }
  attempt_.is_tunnel = head.status == 101;
  attempt_.has_final_head = head.status >= 200 || attempt_.is_tunnel;
  if (attempt_.has_final_head) connection_->note_keep_alive(head.headers);
  if (attempt_.is_tunnel) request_.has_ended = false;
  return {Kind::head};
}

ResponsePiece Http1Upstream::parse_body() {
  Buffer& input = connection_->input;
  if (attempt_.is_tunnel) {
    const std::string_view bytes = input.view();
    input.consume(bytes.size());
    return {bytes.empty() ? Kind::blocked : Kind::data, bytes};
  }
  const BodyPiece piece = connection_->parser.read_body(input);
  switch (piece.state) {
    case BodyPiece::State::data: return {Kind::data, piece.bytes};
    case BodyPiece::State::blocked: return {};
    case BodyPiece::State::ended: attempt_.has_ended = true; return {Kind::ended};
    default: failure_ = "its chunked body is malformed"; return {Kind::malformed};
  }
}

ResponsePiece Http1Upstream::handle_close(Io how) {
  if (attempt_.has_final_head && how == Io::ended &&
      (attempt_.is_tunnel || connection_->parser.body_ends_with_connection()))
    return {Kind::ended};
  failure_ = connection_->stream.failure();
  if (!connection_->reused || attempt_.has_heard) return {Kind::closed};
  return {attempt_.has_sent ? Kind::stale : Kind::refused};
}

std::span<const Header> Http1Upstream::trailers() {
  return attempt_.has_ended ? connection_->parser.trailers() : std::span<const Header>();
}

bool Http1Upstream::rewind() {
  connection_.reset();
  attempt_ = {};
  return outgoing_.rewind();
}

// The backend sees the client's end of stream, as it would without a proxy, and can still answer.
bool Http1Upstream::hang_up() {
  if (!attempt_.has_sent) return false;
  connection_->stream.end_writing();
  attempt_.takes_no_more = true;
  return true;
}

void Http1Upstream::reset() {
  if (attempt_.has_ended && request_.has_ended && backlog() == 0 && connection_->input.empty() &&
      connection_->parser.keep_alive())
    attempt_.backend->keep(std::move(connection_), worker_.deadlines().pooled);
  connection_.reset();
  attempt_ = {};
  outgoing_.clear();
}

}  // namespace rlbpf
