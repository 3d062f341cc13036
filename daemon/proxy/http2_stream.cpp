#include "proxy/http2_stream.hpp"

#include <array>
#include <charconv>

#include "base/text.hpp"
#include "proxy/client_connection.hpp"
#include "proxy/exchange.hpp"
#include "proxy/forwarding.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

// nghttp2 copies the text, and puts names in lower case.
nghttp2_nv field_of(Header header) {
  const auto bytes = [](std::string_view text) {
    return reinterpret_cast<std::uint8_t*>(const_cast<char*>(text.data()));
  };
  return {bytes(header.name), bytes(header.value), header.name.size(), header.value.size(),
          NGHTTP2_NV_FLAG_NONE};
}

// A connection keeps its closed streams, and they should not keep the room of one large request.
template <typename Container>
void empty_out(Container& items) {
  items.clear();
  if (items.capacity() * sizeof items.front() > 2048) items.shrink_to_fit();
}

std::vector<nghttp2_nv>& scratch_fields() {
  thread_local std::vector<nghttp2_nv> fields;
  fields.clear();
  return fields;
}

}  // namespace

void FieldList::add(std::string_view name, std::string_view value) {
  text_.append(name).append(value);
  sizes_.emplace_back(name.size(), value.size());
}

std::span<const Header> FieldList::view() {
  headers_.clear();
  const char* at = text_.data();
  for (const auto& [name_size, value_size] : sizes_) {
    headers_.push_back({{at, name_size}, {at + name_size, value_size}});
    at += name_size + value_size;
  }
  return headers_;
}

void FieldList::clear() {
  empty_out(text_);
  empty_out(sizes_);
  empty_out(headers_);
}

EventLoop& Http2Stream::loop_of(const ClientConnection& connection) { return connection.loop(); }

void Http2Stream::open(std::int32_t id) {
  now_ = {.id = id};
  deadline_.restart(connection_.worker().deadlines().header);
}

void Http2Stream::close() {
  if (exchange_ != nullptr) std::exchange(exchange_, nullptr)->cancel();
  if (!request_body_.empty()) nghttp2_session_consume_connection(session_, request_body_.size());
  deadline_.clear();
  fields_.clear();
  response_trailers_.clear();
  request_trailers_ = {};
  empty_out(cookies_);
  request_body_.clear();
  response_body_.clear();
}

void Http2Stream::run() {
  if (!deadline_.expired()) return;
  DeadlineQueue& body_time = connection_.worker().deadlines().body;
  if (deadline_.is_of(body_time) && connection_.is_being_read()) return deadline_.restart(body_time);
  deadline_.clear();
  if (now_.started) {
    const bool answered = now_.response_ended && response_body_.empty();
    nghttp2_submit_rst_stream(session_, NGHTTP2_FLAG_NONE, now_.id,
                              answered ? NGHTTP2_NO_ERROR : NGHTTP2_CANCEL);
  } else {
    // Nothing else can arrive while a block of headers is open.
    nghttp2_session_terminate_session(session_, NGHTTP2_ENHANCE_YOUR_CALM);
  }
  connection_.wake();
}

void Http2Stream::take_field(std::string_view name, std::string_view value) {
  now_.too_large |= fields_.size() >= ProxyBounds::kMostFields ||
                    fields_.bytes() + cookies_.size() + name.size() + value.size() + 2 >
                        connection_.worker().services().bounds.header_bytes;
  if (now_.too_large) return;
  if (name == "cookie") {
    cookies_.append(cookies_.empty() ? "" : "; ").append(value);
  } else {
    fields_.add(name, value);
  }
}

void Http2Stream::take_data(std::string_view bytes) {
  if (now_.response_ended) {
    // Nobody will read it: other streams get its share of the window, and this one gets no more.
    nghttp2_session_consume_connection(session_, bytes.size());
  } else {
    request_body_ << bytes;
  }
}

void Http2Stream::end_frame(bool ends_request) {
  now_.request_ended = ends_request;
  if (!std::exchange(now_.started, true)) return start();
  if (ends_request) request_trailers_ = fields_.view();
  if (exchange_ != nullptr) exchange_->wake();
}

// nghttp2 has checked the fields' order and characters, and will hold the body to its stated length.
void Http2Stream::start() {
  deadline_.clear();
  if (!cookies_.empty()) fields_.add("cookie", cookies_);
  RequestHead head{.protocol = "HTTP/2.0", .headers = fields_.view(), .has_body = !now_.request_ended};
  for (; !head.headers.empty() && head.headers.front().name.starts_with(':');
       head.headers = head.headers.subspan(1)) {
    const auto [name, value] = head.headers.front();
    if (name == ":method") head.method = value;
    if (name == ":path") head.target = value;
    if (name == ":authority") head.authority = value;
  }
  bool hosts_differ = false;
  for (const auto& [name, value] : head.headers) {
    if (name == "content-length") head.length = parse_number<std::uint64_t>(value);
    if (name == "expect")
      head.expects_continue = head.has_body && equals_ignoring_case(value, "100-continue");
    if (name == "host" && head.authority.empty()) head.authority = value;
    hosts_differ |= name == "host" && !equals_ignoring_case(value, head.authority);
  }
  // Some backends want a length with these.
  if (!head.has_body && (head.method == "POST" || head.method == "PUT")) head.length = 0;

  exchange_ = &connection_.worker().take_exchange();
  if (now_.too_large) {
    exchange_->reject(*this, 431, "the headers are too large");
  } else if (hosts_differ) {
    exchange_->reject(*this, 400, "the Host header differs from the authority");
  } else {
    exchange_->start(*this, head, connection_);
  }
  fields_.clear();
  cookies_.clear();
}

BodyPiece Http2Stream::read_body() {
  request_body_.trim();
  const std::string_view bytes = request_body_.view();
  if (bytes.empty()) return {now_.request_ended ? BodyPiece::State::ended : BodyPiece::State::blocked};
  request_body_.consume(bytes.size());
  // Only now may the client send more, which bounds what is held.
  nghttp2_session_consume(session_, now_.id, bytes.size());
  connection_.wake();
  return {BodyPiece::State::data, bytes};
}

void Http2Stream::send_head(const ResponseHead& head) {
  std::array<char, 32> digits{};
  char* const status_end = std::to_chars(digits.data(), digits.data() + 4, head.status).ptr;
  std::vector<nghttp2_nv>& fields = scratch_fields();
  fields.push_back(field_of({":status", {digits.data(), status_end}}));
  for (const Header& header : head.headers) fields.push_back(field_of(header));
  if (head.length)
    fields.push_back(field_of(
        {"content-length", {status_end, std::to_chars(status_end, digits.end(), *head.length).ptr}}));
  if (head.status < 200) {
    nghttp2_submit_headers(session_, NGHTTP2_FLAG_NONE, now_.id, nullptr, fields.data(), fields.size(),
                           nullptr);
  } else {
    const nghttp2_data_provider body{.source = {.ptr = this}, .read_callback = offer_data};
    nghttp2_submit_response(session_, now_.id, fields.data(), fields.size(),
                            head.has_body && head.length != 0U ? &body : nullptr);
  }
  connection_.wake();
}

void Http2Stream::resume_sending() {
  if (std::exchange(now_.deferred, false)) nghttp2_session_resume_data(session_, now_.id);
  connection_.wake();
}

void Http2Stream::send_body(std::string_view bytes) {
  if (bytes.empty()) return;
  response_body_ << bytes;
  deadline_.keep(connection_.worker().deadlines().body);
  resume_sending();
}

void Http2Stream::finish(std::span<const Header> trailers) {
  exchange_ = nullptr;
  now_.response_ended = true;
  for (const Header& trailer : trailers) {
    if (may_be_trailer(trailer.name)) response_trailers_.add(trailer.name, trailer.value);
  }
  deadline_.keep(connection_.worker().deadlines().body);
  resume_sending();
}

void Http2Stream::abort() {
  exchange_ = nullptr;
  nghttp2_submit_rst_stream(session_, NGHTTP2_FLAG_NONE, now_.id, NGHTTP2_INTERNAL_ERROR);
  connection_.wake();
}

ssize_t Http2Stream::offer_data(nghttp2_session* session, std::int32_t id, std::uint8_t*, std::size_t most,
                                std::uint32_t* flags, nghttp2_data_source* source, void*) {
  Http2Stream& stream = *static_cast<Http2Stream*>(source->ptr);
  const std::size_t size = std::min(most, stream.response_body_.size());
  const bool is_last = stream.now_.response_ended && size == stream.response_body_.size();
  stream.now_.deferred = size == 0 && !is_last;
  if (stream.now_.deferred) return NGHTTP2_ERR_DEFERRED;
  *flags |= NGHTTP2_DATA_FLAG_NO_COPY | (is_last ? NGHTTP2_DATA_FLAG_EOF : 0);
  if (is_last && stream.response_trailers_.size() > 0) {
    *flags |= NGHTTP2_DATA_FLAG_NO_END_STREAM;
    std::vector<nghttp2_nv>& fields = scratch_fields();
    for (const Header& trailer : stream.response_trailers_.view()) fields.push_back(field_of(trailer));
    nghttp2_submit_trailer(session, id, fields.data(), fields.size());
  }
  return static_cast<ssize_t>(size);
}

void Http2Stream::write_data(std::size_t size) {
  const bool was_full = !has_room();
  connection_.output << response_body_.view().substr(0, size);
  response_body_.consume(size);
  response_body_.trim();
  deadline_.clear();
  if (!response_body_.empty()) deadline_.restart(connection_.worker().deadlines().body);
  if (was_full && has_room() && exchange_ != nullptr) exchange_->wake();
}

// A reset tells the client to stop sending its body. It waits a moment, because curl 7.88 discards a response
// that arrives together with one.
void Http2Stream::end_response() {
  if (!now_.request_ended) deadline_.restart(connection_.worker().deadlines().grace);
}

}  // namespace rlbpf
