#include "proxy/http2_stream.hpp"

#include <array>
#include <charconv>

#include "base/text.hpp"
#include "proxy/client_connection.hpp"
#include "proxy/exchange.hpp"
#include "proxy/forwarding.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {

EventLoop& Http2Stream::loop_of(const ClientConnection& connection) { return connection.loop(); }

void Http2Stream::open(std::int32_t id) {
  now_ = {.id = id};
  deadline_.restart(connection_.worker().deadlines().stream_header);
}

void Http2Stream::close() {
  if (exchange_ != nullptr) std::exchange(exchange_, nullptr)->cancel();
  if (std::exchange(now_.has_large_window, false)) --shared_.large_windows;
  deadline_.clear();
  fields_.clear();
  response_trailers_.clear();
  request_trailers_ = {};
  empty_out(cookies_);
  request_body_.clear();
  response_body_.clear();
}

void Http2Stream::report_if_malformed() {
  if (!now_.started) log_malformed(connection_.worker(), read_head(), connection_.peer(), 400);
}

void Http2Stream::await_reader() {
  now_.progress = 0;
  now_.data_sent_before = shared_.data_sent;
  deadline_.restart(connection_.worker().deadlines().body);
}

// Whether this stream is stalled by others on its connection. If so its client is not to blame, and the
// connection as a whole has a time limit too.
bool Http2Stream::is_held_up_by_others() const {
  if (nghttp2_session_get_stream_remote_window_size(session_, now_.id) <= 0) return false;
  return shared_.data_sent - now_.data_sent_before >= connection_.worker().bounds().least_progress() ||
         (nghttp2_session_get_remote_window_size(session_) > 0 && !connection_.has_room());
}

void Http2Stream::run() {
  if (!deadline_.expired()) return;
  if (deadline_.is_of(connection_.worker().deadlines().body) && is_held_up_by_others()) return await_reader();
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
  if (!now_.response_ended) request_body_ << bytes;
}

void Http2Stream::end_frame(bool ends_request) {
  now_.request_ended = ends_request;
  if (!std::exchange(now_.started, true)) return start();
  if (ends_request) request_trailers_ = fields_.view();
  if (exchange_ != nullptr) exchange_->wake();
}

// nghttp2 has checked the fields' order and characters, and will hold the body to its stated length.
RequestHead Http2Stream::read_head() {
  if (!cookies_.empty()) fields_.add("cookie", cookies_);
  RequestHead head{.protocol = "HTTP/2.0", .headers = fields_.view(), .has_body = !now_.request_ended};
  for (; !head.headers.empty() && head.headers.front().name.starts_with(':');
       head.headers = head.headers.subspan(1)) {
    const auto [name, value] = head.headers.front();
    if (name == ":method") head.method = value;
    if (name == ":path") head.target = value;
    if (name == ":authority") head.authority = value;
  }
  return head;
}

void Http2Stream::start() {
  deadline_.clear();
  connection_.note_request();
  RequestHead head = read_head();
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

  Worker& worker = connection_.worker();
  if (now_.too_large) {
    worker.take_exchange().reject(*this, head, connection_, 431, "the headers are too large");
  } else if (hosts_differ) {
    worker.take_exchange().reject(*this, head, connection_, 400,
                                  "the Host header differs from the authority");
  } else {
    exchange_ = &worker.take_handler(connection_.role());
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
  if (now_.request_ended) return {BodyPiece::State::data, bytes};
  nghttp2_session_consume_stream(session_, now_.id, bytes.size());
  now_.body_read += bytes.size();
  if (now_.body_read >= Http2Session::kSmallWindow && !now_.has_large_window &&
      shared_.large_windows < Http2Session::kMostLargeWindows) {
    now_.has_large_window = true;
    ++shared_.large_windows;
    nghttp2_session_set_local_window_size(session_, NGHTTP2_FLAG_NONE, now_.id, Http2Session::kLargeWindow);
  }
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
  if (!deadline_.is_set()) await_reader();
  resume_sending();
}

void Http2Stream::finish(std::span<const Header> trailers) {
  exchange_ = nullptr;
  now_.response_ended = true;
  for (const Header& trailer : trailers) {
    if (may_be_trailer(trailer.name)) response_trailers_.add(trailer.name, trailer.value);
  }
  if (!deadline_.is_set()) await_reader();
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
  shared_.data_sent += size;
  now_.progress += size;
  if (response_body_.empty()) {
    deadline_.clear();
  } else if (now_.progress >= connection_.worker().bounds().least_progress()) {
    await_reader();
  }
  if (was_full && has_room() && exchange_ != nullptr) exchange_->wake();
}

// A reset tells the client to stop sending its body. It waits a moment, because curl 7.88 discards a response
// that arrives together with one.
void Http2Stream::end_response() {
  request_body_.clear();
  if (!now_.request_ended) deadline_.restart(connection_.worker().deadlines().grace);
}

}  // namespace rlbpf
