#include "proxy/http2_upstream.hpp"

#include "base/text.hpp"
#include "proxy/http2_backend_connection.hpp"

namespace rlbpf {
namespace {

using Kind = ResponsePiece::Kind;

ResponseHead head_of(std::span<const Header> fields) {
  const int status = parse_number<int>(fields.front().value).value_or(0);
  return {.status = status, .reason = reason_phrase(status), .headers = fields.subspan(1)};
}

}  // namespace

void Http2Upstream::prepare(const RequestHead& head, const Hop& hop) {
  const bool is_rooted = head.target.starts_with('/') || head.target == "*";
  request_fields_.add(":method", head.method);
  request_fields_.add(":path", is_rooted ? head.target : "/" + std::string(head.target));
  request_fields_.add(":authority", head.authority.empty() ? hop.default_authority : head.authority);
  forward_headers(head, hop, [&](Header header) { request_fields_.add(header.name, header.value); });
  // gRPC servers refuse a call without it.
  const auto takes_trailers = [](const Header& header) {
    return header.is("te") && has_token(header.value, "trailers");
  };
  if (std::ranges::any_of(head.headers, takes_trailers)) request_fields_.add("te", "trailers");
  if (head.length) request_fields_.add("content-length", std::to_string(*head.length));
  request_ = {.is_head = head.method == "HEAD",
              .is_idempotent = is_idempotent(head.method),
              .has_body = head.has_body,
              .has_ended = !head.has_body};
}

void Http2Upstream::send_body(std::string_view bytes) { body_.input() << bytes; }

void Http2Upstream::finish(std::span<const Header> trailers) {
  request_.has_ended = true;
  for (const Header& trailer : trailers) {
    if (may_be_trailer(trailer.name)) request_trailers_.add(trailer.name, trailer.value);
  }
}

Upstream::Link Http2Upstream::connect(Backend& backend, bool) {
  if (attempt_.is_closed) return Link::failed;
  // The backend may have turned out to take fewer streams than have waited for this connection.
  if (connection_ != nullptr && connection_->is_ready() && !connection_->can_open_stream()) rewind();
  if (connection_ == nullptr) {
    const Link found = Http2BackendConnection::find(backend, worker_, connection_, failure_);
    if (connection_ == nullptr) return found;
    connection_->join(*this);
  }
  if (!connection_->is_ready()) return Link::pending;
  submit(backend);
  return Link::made;
}

void Http2Upstream::submit(const Backend& backend) {
  std::vector<nghttp2_nv>& fields = scratch_fields();
  fields.push_back(field_of({":scheme", backend.url().tls ? "https" : "http"}));
  for (const Header& header : request_fields_.view()) fields.push_back(field_of(header));
  attempt_.id = connection_->open_stream(*this, fields, request_.has_body);
}

bool Http2Upstream::flush() {
  const bool has_news = request_.has_ended || !body_.unsent().empty();
  if (connection_ != nullptr && has_news && std::exchange(attempt_.is_deferred, false))
    connection_->resume(attempt_.id);
  return std::exchange(attempt_.has_moved, false);
}

ssize_t Http2Upstream::give_data(nghttp2_session* session, std::span<std::uint8_t> room,
                                 std::uint32_t& flags) {
  const std::size_t size = body_.unsent().copy(reinterpret_cast<char*>(room.data()), room.size());
  body_.note_sent(size, kMostKept);
  const bool is_last = request_.has_ended && body_.unsent().empty();
  attempt_.is_deferred = size == 0 && !is_last;
  if (attempt_.is_deferred) return NGHTTP2_ERR_DEFERRED;
  attempt_.has_moved = true;
  if (!is_last) owner_.wake();
  if (is_last) flags |= NGHTTP2_DATA_FLAG_EOF;
  if (is_last && request_trailers_.size() > 0) {
    flags |= NGHTTP2_DATA_FLAG_NO_END_STREAM;
    std::vector<nghttp2_nv>& fields = scratch_fields();
    for (const Header& trailer : request_trailers_.view()) fields.push_back(field_of(trailer));
    nghttp2_submit_trailer(session, attempt_.id, fields.data(), fields.size());
  }
  return static_cast<ssize_t>(size);
}

bool Http2Upstream::take_field(std::string_view name, std::string_view value) {
  FieldList& fields = attempt_.has_head ? response_trailers_ : response_fields_;
  if (fields.size() >= ProxyBounds::kMostFields ||
      fields.bytes() + name.size() + value.size() > Buffer::kBlockSize)
    return false;
  fields.add(name, value);
  return true;
}

// nghttp2 has checked that a head starts with a status of three digits.
void Http2Upstream::end_frame(bool is_headers, bool ends_response) {
  if (is_headers && !attempt_.has_head) {
    attempt_.has_head = !response_fields_.view().front().value.starts_with('1');
    attempt_.ends_with_head = ends_response;
    // Of several 1xx that come at once, the last is kept.
    if (!attempt_.has_head) std::swap(interim_fields_, response_fields_);
    if (!attempt_.has_head) response_fields_.clear();
    attempt_.has_interim |= !attempt_.has_head;
    body_.forget_sent();
  }
  if (ends_response) attempt_.end = Kind::ended;
  owner_.wake();
}

void Http2Upstream::note_closed(Kind how, std::string_view why) {
  connection_ = nullptr;
  attempt_.is_closed = true;
  if (attempt_.end != Kind::ended) {
    attempt_.end = attempt_.has_head || (how == Kind::stale && !request_.is_idempotent) ? Kind::closed : how;
    failure_ = why;
  }
  owner_.wake();
}

void Http2Upstream::read_head(ResponseHead& head) {
  head = head_of(response_fields_.view());
  head.has_body = !request_.is_head && head.status != 204 && head.status != 304;
  for (const auto& [name, value] : head.headers) {
    if (name == "content-length" && head.status != 204) head.length = parse_number<std::uint64_t>(value);
  }
  // With a length of 0 the client's stream ends with the head too, as a gRPC error must. Trailers need none.
  if (head.has_body && head.length.value_or(0) == 0)
    head.length = attempt_.ends_with_head ? std::optional(0U) : std::nullopt;
}

ResponsePiece Http2Upstream::receive(ResponseHead& head) {
  if (std::exchange(attempt_.has_interim, false)) {
    head = head_of(interim_fields_.view());
    head.has_body = false;
    return {Kind::head};
  }
  if (attempt_.has_head && !std::exchange(attempt_.has_given_head, true)) {
    read_head(head);
    if (head.status >= 200 && head.status <= 599) return {Kind::head};
    failure_ = "the status is out of range";
    return {Kind::malformed};
  }
  response_body_.trim();
  const std::string_view bytes = response_body_.view();
  if (bytes.empty()) return {attempt_.end};
  response_body_.consume(bytes.size());
  // Only now may the backend send more, which bounds what is held.
  if (connection_ != nullptr) connection_->consume(attempt_.id, bytes.size(), attempt_.bytes_given);
  attempt_.bytes_given += bytes.size();
  return {Kind::data, bytes};
}

bool Http2Upstream::rewind() {
  if (connection_ != nullptr) std::exchange(connection_, nullptr)->leave(*this, attempt_.id);
  attempt_ = {};
  response_fields_.clear();
  interim_fields_.clear();
  response_trailers_.clear();
  response_body_.clear();
  return body_.rewind();
}

// A reset would leave no way to see when the backend is done, so a whole request is left to run.
bool Http2Upstream::hang_up() {
  const bool was_sent = attempt_.id != 0;
  if (!request_.has_ended) rewind();
  return was_sent;
}

void Http2Upstream::reset() {
  rewind();
  request_fields_.clear();
  request_trailers_.clear();
  body_.clear();
}

}  // namespace rlbpf
