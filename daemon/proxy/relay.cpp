#include "proxy/relay.hpp"

#include "base/log.hpp"
#include "base/text.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

using Io = Stream::Io;
using State = BodyPiece::State;

// A request up to this size is kept after it is sent, for a retry.
constexpr std::size_t kMostHeld = 48 << 10;

bool is_idempotent(std::string_view method) {
  return method == "GET" || method == "HEAD" || method == "PUT" || method == "DELETE" ||
         method == "OPTIONS" || method == "TRACE";
}

bool is_event_stream(const Header& header) {
  return equals_ignoring_case(header.name, "content-type") &&
         starts_with_ignoring_case(header.value, "text/event-stream");
}

}  // namespace

void Relay::prepare(const RequestHead& head, const Hop& hop, BackendGroup& backends) {
  write_request_head(outgoing_, head, hop);
  const bool chunked = head.has_body && !head.length;
  now_ = {.backends = &backends,
          .is_head = head.method == "HEAD",
          .chunked = chunked,
          .owes_continue = head.expects_continue,
          .wants_websocket = head.wants_websocket,
          .replayable = is_idempotent(head.method),
          // Until a chunk has been read, so that a request with broken framing never reaches the backend.
          .held = chunked,
          .request_ended = !head.has_body};
}

void Relay::reset() {
  connection_.reset();
  outgoing_.clear();
  deadline_.clear();
  tried_.clear();
  retrying_ = false;
  now_ = {};
}

std::optional<Relay::End> Relay::advance(Downstream& client, std::span<const Header> own_headers) {
  if (std::exchange(now_.owes_continue, false))
    client.send_head({.status = 100, .reason = "Continue", .has_body = false});
  if (const auto end = step(client, own_headers)) return end;
  return watch_time(client);
}

std::optional<Relay::End> Relay::step(Downstream& client, std::span<const Header> own_headers) {
  if (const auto end = take_request_body(client)) return end;
  if (now_.held) return std::nullopt;
  if (!now_.established) {
    if (const auto end = connect()) return end;
    if (!now_.established) return std::nullopt;
  }
  send_request();
  return receive(client, own_headers);
}

std::optional<Relay::End> Relay::take_request_body(Downstream& client) {
  while (!now_.request_ended && !now_.write_failed && outgoing_.size() - now_.written < kMostHeld) {
    const BodyPiece piece = client.read_body();
    if (piece.state == State::blocked) break;
    if (piece.state == State::malformed) return give_up(client, 400, "the chunked body is malformed");
    if (piece.state == State::cut_off) return give_up(client, 400, "the body is cut off");
    now_.held = false;
    now_.moved = true;
    if (piece.state == State::ended) {
      now_.request_ended = true;
      if (now_.chunked) write_last_chunk(outgoing_, client.trailers());
    } else if (now_.chunked) {
      outgoing_.append_number(piece.bytes.size(), 16) << "\r\n" << piece.bytes << "\r\n";
    } else {
      outgoing_ << piece.bytes;
    }
  }
  return std::nullopt;
}

// Nothing has been sent on a connection that was never made, so any request may go on to the next backend.
std::optional<Relay::End> Relay::connect() {
  while (true) {
    if (connection_) {
      const Io made = connection_->stream.establish();
      if (made == Io::done) {
        now_.established = now_.moved = true;
        return std::nullopt;
      }
      if (made == Io::blocked && !deadline_.expired()) return std::nullopt;
      now_.timed_out = made == Io::blocked;
      drop_backend(now_.timed_out ? "timed out connecting" : connection_->stream.failure());
    }
    deadline_.clear();
    now_.backend = now_.backends->pick(owner_.loop().now().steady, tried_);
    if (now_.backend == nullptr) {
      if (now_.backends->authority().empty()) return End{502, "no upstream is configured"};
      if (tried_.empty()) return End{502, "the upstream's name does not resolve"};
      return now_.timed_out ? End{504, "timed out connecting to the upstream"}
                            : End{502, "cannot connect to the upstream"};
    }
    if (!retrying_ && (connection_ = now_.backend->reuse(owner_))) continue;
    auto made = now_.backend->connect(owner_, worker_.services().upstream_tls);
    if (!made && (errno == EMFILE || errno == ENFILE)) {
      if (!worker_.free_descriptor()) return End{503, "the gateway is out of file descriptors"};
    } else if (made) {
      connection_ = std::move(*made);
    } else {
      drop_backend(made.error());
    }
  }
}

void Relay::send_request() {
  if (now_.write_failed) return;
  std::string_view unsent = outgoing_.view().substr(now_.written);
  const std::size_t before = unsent.size() + connection_->output.size();
  // A backend may answer and close before it has read the whole request, so the response is still awaited.
  now_.write_failed = connection_->stream.write(connection_->output, unsent) == Io::failed;
  now_.written = outgoing_.size() - unsent.size();
  if (unsent.size() + connection_->output.size() < before) {
    now_.moved = true;
    if (!now_.request_ended) owner_.wake();
  }
  now_.replayable &= now_.written <= kMostHeld && !now_.heard;
  if (!now_.replayable) {
    outgoing_.consume(std::exchange(now_.written, 0));
    outgoing_.trim();
  }
  if (now_.tunnel && now_.request_ended && all_written()) {
    connection_->stream.end_writing();
    now_.write_failed = true;
  }
}

std::optional<Relay::End> Relay::receive(Downstream& client, std::span<const Header> own_headers) {
  if (!client.has_room()) return std::nullopt;
  const Io result = connection_->stream.read(connection_->input);
  if (result == Io::blocked) return std::nullopt;
  if (result != Io::done) return handle_close(client, result);
  now_.heard = now_.moved = true;
  // One read a turn, so that a fast transfer shares the loop.
  owner_.wake();
  if (now_.status == 0) {
    if (const auto end = pass_heads(client, own_headers)) return end;
  }
  return now_.status == 0 ? std::nullopt : pass_body(client);
}

std::optional<Relay::End> Relay::pass_heads(Downstream& client, std::span<const Header> own_headers) {
  while (now_.status == 0) {
    ResponseHead head;
    const auto progress = connection_->parser.read_response(connection_->input, now_.is_head, head);
    if (progress == Http1Parser::Progress::incomplete) break;
    if (progress == Http1Parser::Progress::failed || (head.status == 101 && !now_.wants_websocket)) {
      drop_backend(progress == Http1Parser::Progress::failed ? connection_->parser.fault().message
                                                             : "it switched protocols unasked");
      return give_up(client, 502, "the upstream's response is malformed");
    }
    if (head.status == 100) continue;
    const bool is_final = head.status >= 200 || head.status == 101;
    if (is_final) connection_->note_keep_alive(head.headers);
    std::vector<Header>& headers = worker_.scratch_headers();
    merge_response_headers(headers, head.headers, is_final ? own_headers : std::span<const Header>());
    if (is_final) worker_.add_date(headers);
    head.headers = headers;
    client.send_head(head);
    if (!is_final) continue;
    now_.status = head.status;
    now_.backend->note_success();
    now_.tunnel = head.status == 101;
    now_.long_lived = now_.tunnel || (!head.length && std::ranges::any_of(headers, is_event_stream));
    if (now_.tunnel) now_.request_ended = false;
  }
  return std::nullopt;
}

std::optional<Relay::End> Relay::pass_body(Downstream& client) {
  Buffer& input = connection_->input;
  if (now_.tunnel) {
    now_.body_bytes += input.size();
    client.send_body(input.view());
    input.clear();
    return std::nullopt;
  }
  BodyPiece piece;
  while ((piece = connection_->parser.read_body(input)).state == State::data) {
    now_.body_bytes += piece.bytes.size();
    client.send_body(piece.bytes);
  }
  if (piece.state == State::blocked) {
    input.trim();
    return std::nullopt;
  }
  if (piece.state != State::ended) {
    drop_backend("its chunked body is malformed");
    return give_up(client, 502, {});
  }
  client.finish(connection_->parser.trailers());
  if (now_.request_ended && !now_.write_failed && all_written() && input.empty() &&
      connection_->parser.keep_alive()) {
    now_.backend->keep(std::move(connection_), worker_.deadlines().pooled);
  }
  return sent();
}

std::optional<Relay::End> Relay::handle_close(Downstream& client, Io how) {
  if (now_.status != 0 && how == Io::ended &&
      (now_.tunnel || connection_->parser.body_ends_with_connection())) {
    client.finish({});
    return sent();
  }
  if (now_.tunnel) return give_up(client, 502, {});
  if (connection_->reused && !now_.heard) {
    // The backend closed a pooled connection as the request left: no fault of its own.
    if (!now_.replayable) return give_up(client, 502, "the upstream closed the connection without answering");
    connection_.reset();
    retrying_ = true;
    now_.written = 0;
    now_.established = now_.write_failed = false;
    owner_.wake();
    return std::nullopt;
  }
  drop_backend(connection_->stream.failure());
  return give_up(client, 502, "the upstream closed the connection without answering");
}

std::optional<Relay::End> Relay::watch_time(Downstream& client) {
  Deadlines& deadlines = worker_.deadlines();
  const bool awaits_client = now_.held || (now_.established && !now_.request_ended && !now_.write_failed &&
                                           !now_.tunnel && all_written());
  // The connection times a client that does not read: only it sees the bytes leave.
  const bool client_is_full = now_.established && !client.has_room();
  if (std::exchange(now_.moved, false) || client_is_full) deadline_.clear();
  if (client_is_full) return std::nullopt;
  DeadlineQueue& queue = now_.long_lived    ? (client.has_hung_up() ? deadlines.body : deadlines.stream)
                         : awaits_client    ? deadlines.body
                         : now_.established ? deadlines.upstream
                                            : deadlines.connect;
  deadline_.keep(queue);
  if (deadline_.expired() && now_.established && connection_->stream.is_being_read(queue.length()))
    deadline_.restart(queue);
  if (!deadline_.expired() || !(now_.established || now_.held)) return std::nullopt;
  if (awaits_client || now_.long_lived) return give_up(client, 408, "timed out reading the body");
  drop_backend("timed out waiting for its response");
  return give_up(client, 504, "timed out waiting for the upstream's response");
}

void Relay::drop_backend(std::string_view why) {
  static log::Throttle throttle(10 * kSecond, 5);
  if (throttle.admit()) log::warning("upstream {} failed: {}", now_.backend->url().to_string(), why);
  worker_.stats().upstream_failures.add();
  now_.backend->note_failure(owner_.loop().now().steady);
  tried_.push_back(now_.backend);
  connection_.reset();
}

Relay::End Relay::give_up(Downstream& client, int status, std::string_view error) {
  if (now_.status == 0) return {status, error};
  client.abort();
  return sent();
}

}  // namespace rlbpf
