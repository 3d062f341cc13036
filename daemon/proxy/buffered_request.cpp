#include "proxy/buffered_request.hpp"

#include "base/log.hpp"

namespace rlbpf {
namespace {

// A login form is always read, however much others' bodies hold.
constexpr std::size_t kAlwaysRead = 16 << 10;
constexpr std::size_t kPieceSize = 16 << 10;

}  // namespace

BufferedRequest::BufferedRequest(WorkerContext& worker, Task& owner, Downstream& client,
                                 const RequestHead& head, const Request& request)
    : worker_(worker),
      client_(client),
      deadline_(owner),
      headers_(keep(head.headers)),
      head_(head),
      request_(request) {
  for (std::string_view* text : {&head_.method, &head_.target, &head_.authority, &head_.protocol,
                                 &request_.method, &request_.host, &request_.path, &request_.query})
    *text = keep(*text);
  head_.headers = request_.headers = headers_;
  deadline_.restart(worker.deadlines().body);
}

BufferedRequest::~BufferedRequest() { free_body(); }

std::vector<Header> BufferedRequest::keep(std::span<const Header> headers) {
  std::vector<Header> kept;
  kept.reserve(headers.size());
  for (const Header& header : headers) kept.push_back({keep(header.name), keep(header.value)});
  return kept;
}

bool BufferedRequest::read() {
  using Piece = BodyPiece::State;
  static log::Throttle throttle(kMinute);
  if (std::exchange(head_.expects_continue, false))
    client_.send_head({.status = 100, .reason = "Continue", .has_body = false});
  for (BodyPiece piece; (piece = client_.read_body()).state != Piece::blocked;) {
    if (piece.state == Piece::malformed) return fail(400, "the chunked body is malformed");
    if (piece.state == Piece::cut_off) return fail(400, "the body is cut off");
    if (piece.state == Piece::ended) {
      trailers_ = keep(client_.trailers());
      request_.body.length = body_.size();
      return end_reading(RequestBody::State::whole);
    }
    body_ += piece.bytes;
    worker_.buffered_body_bytes += piece.bytes.size();
    if (body_.size() > worker_.bounds().keyed_body_bytes()) return end_reading(RequestBody::State::too_large);
    if (body_.size() <= kAlwaysRead || worker_.buffered_body_bytes <= ProxyBounds::kMostBufferedBytes)
      continue;
    worker_.stats().unread_bodies.add();
    if (throttle.admit())
      log::warning(
          "a worker holds {} MiB of request bodies, so it refuses further large ones that hold a key",
          ProxyBounds::kMostBufferedBytes >> 20);
    return fail(503, "the gateway has no memory to read the body");
  }
  if (body_.size() - size_at_deadline_ >= worker_.bounds().least_progress()) {
    size_at_deadline_ = body_.size();
    deadline_.restart(worker_.deadlines().body);
  }
  return deadline_.expired() && fail(408, "timed out reading the body");
}

bool BufferedRequest::end_reading(RequestBody::State state) {
  request_.body.state = state;
  request_.body.bytes = body_;
  deadline_.clear();
  return true;
}

bool BufferedRequest::fail(int status, std::string_view message) {
  fault_ = {status, message};
  return true;
}

BodyPiece BufferedRequest::read_body() {
  if (given_ < body_.size()) {
    const std::string_view bytes = std::string_view(body_).substr(given_, kPieceSize);
    given_ += bytes.size();
    return {BodyPiece::State::data, bytes};
  }
  free_body();
  if (std::exchange(request_.body.state, RequestBody::State::absent) == RequestBody::State::whole)
    return {BodyPiece::State::ended};
  // The rest of a large body, or the client's side of a tunnel.
  const BodyPiece piece = client_.read_body();
  if (piece.state == BodyPiece::State::ended) trailers_ = keep(client_.trailers());
  return piece;
}

void BufferedRequest::free_body() {
  worker_.buffered_body_bytes -= body_.size();
  std::string().swap(body_);
  request_.body.bytes = {};
}

}  // namespace rlbpf
