#include "proxy/relay.hpp"

#include "base/log.hpp"
#include "base/text.hpp"
#include "proxy/grpc.hpp"

namespace rlbpf {
namespace {

using Kind = ResponsePiece::Kind;
using State = BodyPiece::State;

constexpr int kMostRefusals = 3;

bool is_event_stream(const Header& header) {
  return header.is("content-type") && starts_with_ignoring_case(header.value, "text/event-stream");
}

}  // namespace

void Relay::begin(const RequestHead& head, Upstream& upstream, BackendGroup& backends) {
  now_ = {.upstream = &upstream,
          .backends = &backends,
          .owes_continue = head.expects_continue,
          .is_grpc = backends.speaks_http2() && is_grpc_call(head),
          .request_ended = !head.has_body};
  if (!head.has_body || now_.is_grpc) return;
  if (!head.length) now_.hold = Hold::first_chunk;
  if (head.length && *head.length <= worker_.bounds().body_buffer) now_.hold = Hold::whole_body;
}

void Relay::reset() {
  if (now_.upstream == nullptr) return;
  now_.upstream->reset();
  worker_.buffered_body_bytes -= now_.buffered_bytes;
  deadline_.clear();
  tried_.clear();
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
  if (now_.hold != Hold::nothing) return std::nullopt;
  if (!now_.is_connected) {
    if (const auto end = connect()) return end;
    if (!now_.is_connected) return std::nullopt;
    if (now_.settlement != nullptr) now_.settlement->note_backend_reached();
  }
  if (now_.upstream->flush()) {
    now_.has_moved = true;
    if (!now_.request_ended) owner_.wake();
  }
  return client.has_room() ? receive(client, own_headers) : std::nullopt;
}

std::optional<Relay::End> Relay::take_request_body(Downstream& client) {
  while (!now_.request_ended &&
         (now_.hold == Hold::whole_body || now_.upstream->backlog() < Upstream::kMostKept)) {
    const BodyPiece piece = client.read_body();
    if (piece.state == State::blocked) break;
    if (piece.state == State::malformed) return give_up(client, 400, "the chunked body is malformed");
    if (piece.state == State::cut_off) return give_up(client, 400, "the body is cut off");
    now_.request_ended = piece.state == State::ended;
    now_.request_ended ? now_.upstream->finish(client.trailers()) : now_.upstream->send_body(piece.bytes);
    now_.has_moved = true;
    now_.moved_bytes += piece.bytes.size();
    if (now_.settlement != nullptr) now_.settlement->note_request_bytes(piece.bytes.size());
    if (now_.hold == Hold::whole_body && !now_.request_ended) {
      count_buffered(piece.bytes.size());
    } else {
      now_.hold = Hold::nothing;
    }
  }
  return std::nullopt;
}

void Relay::count_buffered(std::size_t bytes) {
  static log::Throttle throttle(kMinute);
  now_.buffered_bytes += bytes;
  worker_.buffered_body_bytes += bytes;
  if (worker_.buffered_body_bytes <= ProxyBounds::kMostBufferedBytes) return;
  now_.hold = Hold::nothing;
  worker_.stats().unbuffered_bodies.add();
  if (throttle.admit())
    log::warning(
        "a worker holds {} MiB of request bodies, so it passes further ones on before they are whole",
        ProxyBounds::kMostBufferedBytes >> 20);
}

// Nothing has been sent on a connection that was never made, so any request may go on to the next backend.
std::optional<Relay::End> Relay::connect() {
  const Nanos now = owner_.loop().now().steady;
  while (true) {
    if (now_.backend == nullptr) {
      deadline_.clear();
      now_.backend = now_.backends->pick(now, tried_);
    }
    if (now_.backend == nullptr) {
      if (now_.backends->authority().empty()) return End{502, "no upstream is configured"};
      if (tried_.empty()) return End{502, "the upstream's name does not resolve"};
      return now_.timed_out_connecting ? End{504, "timed out connecting to the upstream"}
                                       : End{502, "cannot connect to the upstream"};
    }
    const Upstream::Link link = now_.upstream->connect(*now_.backend, now_.retries == 0);
    now_.is_connected = link == Upstream::Link::made;
    if (now_.is_connected || (link == Upstream::Link::pending && !deadline_.expired())) return std::nullopt;
    now_.upstream->rewind();
    if (link == Upstream::Link::out_of_descriptors) {
      if (!worker_.free_descriptor()) return End{503, "the gateway is out of file descriptors"};
      continue;
    }
    const std::string why =
        link == Upstream::Link::pending ? std::string(kTimedOutConnecting) : now_.upstream->failure();
    now_.timed_out_connecting = why == kTimedOutConnecting;
    report_failure(why);
    now_.backend->note_unreachable(now);
    tried_.push_back(std::exchange(now_.backend, nullptr));
  }
}

std::optional<Relay::End> Relay::receive(Downstream& client, std::span<const Header> own_headers) {
  for (ResponseHead head;;) {
    const ResponsePiece piece = now_.upstream->receive(head);
    switch (piece.kind) {
      case Kind::blocked: return std::nullopt;
      case Kind::head: pass_head(client, head, own_headers); break;
      case Kind::data:
        now_.body_bytes += piece.bytes.size();
        now_.moved_bytes += piece.bytes.size();
        client.send_body(piece.bytes);
        if (now_.settlement != nullptr) now_.settlement->note_body(piece.bytes);
        break;
      case Kind::ended: {
        const std::span<const Header> trailers = now_.upstream->trailers();
        now_.has_response_ended = true;
        if (now_.settlement != nullptr) now_.settlement->note_end(trailers);
        client.finish(trailers);
        return sent();
      }
      default: return handle_failure(client, piece.kind);
    }
    now_.has_moved = true;
  }
}

void Relay::pass_head(Downstream& client, ResponseHead head, std::span<const Header> own_headers) {
  if (head.status == 100) return;
  const bool is_final = head.status >= 200 || head.status == 101;
  if (is_final && now_.settlement != nullptr) now_.settlement->note_head(head.status, head.headers);
  std::vector<Header>& headers = worker_.scratch_headers();
  merge_response_headers(headers, head.headers, is_final ? own_headers : std::span<const Header>());
  // A gRPC client would show a Date as the call's metadata.
  if (is_final && !now_.is_grpc) worker_.add_date(headers);
  head.headers = headers;
  client.send_head(head);
  if (!is_final) return;
  worker_.buffered_body_bytes -= std::exchange(now_.buffered_bytes, 0);
  now_.status = head.status;
  now_.backend->note_success();
  now_.is_tunnel = head.status == 101;
  now_.is_event_stream = !head.length && std::ranges::any_of(headers, is_event_stream);
  if (now_.is_tunnel) now_.request_ended = false;
}

std::optional<Relay::End> Relay::handle_failure(Downstream& client, Kind kind) {
  constexpr std::string_view kClosed = "the upstream closed the connection without answering";
  if (now_.is_tunnel) return give_up(client, 502, {});
  if (kind == Kind::malformed || kind == Kind::closed)
    return blame_backend(client, now_.upstream->failure(), 502,
                         kind == Kind::closed ? kClosed : "the upstream's response is malformed");
  // The backend closed a kept connection as the request left: no fault of its own.
  now_.is_connected = false;
  if (!now_.upstream->rewind() || now_.retries++ >= (kind == Kind::refused ? kMostRefusals : 1))
    return give_up(client, 502, kClosed);
  now_.backend = nullptr;
  owner_.wake();
  return std::nullopt;
}

std::optional<Relay::End> Relay::watch_time(Downstream& client) {
  // The connection times a client that does not read: only it sees the bytes leave.
  if (now_.is_connected && !client.has_room()) {
    deadline_.clear();
    return std::nullopt;
  }
  Deadlines& deadlines = worker_.deadlines();
  const bool is_connecting = now_.hold == Hold::nothing && !now_.is_connected;
  const bool is_long_lived =
      now_.is_tunnel || now_.is_event_stream || (now_.is_grpc && (!now_.request_ended || now_.status != 0));
  const bool awaits_client =
      now_.hold != Hold::nothing || (!now_.request_ended && now_.upstream->backlog() < Upstream::kMostKept);
  DeadlineQueue& queue = is_connecting   ? deadlines.connect
                         : is_long_lived ? (client.has_hung_up() ? deadlines.body : deadlines.stream)
                         : awaits_client ? deadlines.body
                                         : deadlines.upstream;
  const bool has_moved = std::exchange(now_.has_moved, false) && !is_connecting;
  const bool has_moved_enough =
      is_long_lived || !awaits_client || now_.moved_bytes >= worker_.bounds().least_progress();
  if (!deadline_.is_of(queue) || (has_moved && has_moved_enough) ||
      (deadline_.expired() && &queue == &deadlines.upstream && now_.upstream->is_being_read())) {
    deadline_.restart(queue);
    now_.moved_bytes = 0;
  }
  if (!deadline_.expired() || is_connecting) return std::nullopt;
  if (awaits_client || is_long_lived) return give_up(client, 408, "timed out reading the body");
  return blame_backend(client, "timed out waiting for its response", 504,
                       "timed out waiting for the upstream's response");
}

// A response that is already made has cost the backend its work, whether the client takes it or not.
bool Relay::wants_rest() const {
  constexpr std::uint64_t kMostReadOn = 256 << 20;
  return now_.settlement != nullptr && !now_.has_response_ended && !now_.is_tunnel &&
         now_.moved_bytes < kMostReadOn && now_.settlement->wants_rest();
}

bool Relay::hang_up() {
  now_.moved_bytes = 0;
  if (!now_.is_connected || (now_.status != 0 ? !wants_rest() : !now_.upstream->hang_up())) return false;
  // An HTTP/2 backend that has been sent a reset never shows when it is done, so it is given a short time.
  const bool was_reset = now_.backends->speaks_http2() && !now_.request_ended;
  deadline_.restart(was_reset ? worker_.deadlines().connect : worker_.deadlines().upstream);
  return true;
}

bool Relay::is_backend_done() {
  now_.upstream->flush();
  for (ResponseHead head;;) {
    const ResponsePiece piece = now_.upstream->receive(head);
    if (piece.kind == Kind::blocked) return deadline_.expired();
    if (piece.kind == Kind::head && head.status < 200 && head.status != 101) continue;
    if (now_.settlement == nullptr) return true;
    if (piece.kind == Kind::head) now_.settlement->note_head(head.status, head.headers);
    if (piece.kind == Kind::data) now_.settlement->note_body(piece.bytes);
    if (piece.kind == Kind::ended) now_.settlement->note_end(now_.upstream->trailers());
    now_.moved_bytes += piece.bytes.size();
    if ((piece.kind != Kind::head && piece.kind != Kind::data) || !wants_rest()) return true;
  }
}

void Relay::report_failure(std::string_view why) {
  static log::Throttle throttle(10 * kSecond, 5);
  if (throttle.admit()) log::warning("upstream {} failed: {}", now_.backend->url().to_string(), why);
  worker_.stats().upstream_failures.add();
}

Relay::End Relay::blame_backend(Downstream& client, std::string_view why, int status,
                                std::string_view error) {
  report_failure(why);
  if (now_.backends->has_several()) now_.backend->note_failed_request(worker_);
  now_.is_connected = false;
  return give_up(client, status, error);
}

Relay::End Relay::give_up(Downstream& client, int status, std::string_view error) {
  if (now_.status == 0) return {status, error};
  client.abort();
  return sent();
}

}  // namespace rlbpf
