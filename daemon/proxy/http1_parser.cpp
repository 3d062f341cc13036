#include "proxy/http1_parser.hpp"

#include <boost/beast/http/basic_parser.hpp>
#include <boost/beast/http/status.hpp>
#include <boost/version.hpp>
#include <cstring>
#include <forward_list>

#include "base/text.hpp"
#include "base/url.hpp"
#include "proxy/options.hpp"

namespace rlbpf {
namespace {

namespace http = boost::beast::http;
using boost::beast::error_code;
using boost::beast::string_view;
using Progress = Http1Parser::Progress;

struct Fields {
  std::string_view method;
  std::string_view target;
  std::string_view reason;
  int status = 0;
  int version = 11;
  std::string_view host;
  std::string_view coding;
  std::string_view expectation;
  std::string_view upgrade;
  int hosts = 0;
  int codings = 0;
  bool has_length = false;
  bool folded = false;
};

struct Message {
  Fields fields;
  std::vector<Header> headers;
  std::vector<Header> trailers;
  // Newer Beast reports each trailer as it arrives, and the input may have moved before the last does.
  std::forward_list<std::string> trailer_text;
  std::string_view input;
  std::string_view piece;
};

template <bool IsRequest>
class Reader final : public http::basic_parser<IsRequest> {
 public:
  Reader(Message& message, std::size_t most_head_bytes) : message_(message) {
    this->header_limit(most_head_bytes);
    this->body_limit(boost::none);
  }

  error_code feed(Buffer& input, std::size_t most) {
    error_code error;
    message_.input = input.view().substr(0, most);
    input.consume(this->put(boost::asio::const_buffer(message_.input.data(), message_.input.size()), error));
    return error;
  }

 private:
  void on_request_impl(http::verb, string_view method, string_view target, int version,
                       error_code&) override {
    message_.fields = {.method = method, .target = target, .version = version};
  }
  void on_response_impl(int status, string_view reason, int version, error_code&) override {
    message_.fields = {.reason = reason, .status = status, .version = version};
  }
  void on_field_impl(http::field kind, string_view name, string_view value, error_code&) override {
    Fields& fields = message_.fields;
    // Beast unfolds a value into memory of its own, which is gone after this call.
    if (!value.empty() && (value.data() < message_.input.begin() || value.data() >= message_.input.end())) {
      fields.folded = true;
      return;
    }
    if (this->is_header_done()) {
      auto& text = message_.trailer_text;
      message_.trailers.push_back({text.emplace_front(name), text.emplace_front(value)});
      return;
    }
    message_.headers.push_back({name, value});
    switch (kind) {
      case http::field::host:
        fields.host = value;
        ++fields.hosts;
        break;
      case http::field::transfer_encoding:
        fields.coding = value;
        ++fields.codings;
        break;
      case http::field::content_length: fields.has_length = true; break;
      case http::field::expect: fields.expectation = value; break;
      case http::field::upgrade: fields.upgrade = value; break;
      default: break;
    }
  }
#if BOOST_VERSION >= 109000
  void on_trailer_field_impl(http::field kind, string_view name, string_view value,
                             error_code& error) override {
    on_field_impl(kind, name, value, error);
  }
#endif
  std::size_t on_body_impl(string_view body, error_code&) override {
    message_.piece = body;
    return body.size();
  }
  std::size_t on_chunk_body_impl(std::uint64_t, string_view body, error_code& error) override {
    return on_body_impl(body, error);
  }
  void on_header_impl(error_code&) override {}
  void on_body_init_impl(const boost::optional<std::uint64_t>&, error_code&) override {}
  void on_chunk_header_impl(std::uint64_t, string_view, error_code&) override {}
  void on_finish_impl(error_code&) override {}

  Message& message_;
};

bool has_bare_line_feed(std::string_view text, std::size_t from) {
  for (std::size_t at = text.find('\n', from); at != std::string_view::npos; at = text.find('\n', at + 1)) {
    if (at == 0 || text[at - 1] != '\r') return true;
  }
  return false;
}

// Beast insists on the space before an empty reason, which some servers leave out.
void mend_status_line(Buffer& input) {
  constexpr std::size_t kEnd = std::string_view("HTTP/1.1 200").size();
  if (input.size() <= kEnd || input.view()[kEnd] != '\r') return;
  const std::string mended = std::string(input.view()).insert(kEnd, " ");
  input.clear();
  input << mended;
}

// Beast leaves no trace of a fold that has nothing on one side.
bool has_folded_line(std::string_view head) {
  for (std::size_t at = head.find('\n'); at + 1 < head.size(); at = head.find('\n', at + 1)) {
    if (head[at + 1] == ' ' || head[at + 1] == '\t') return true;
  }
  return false;
}

}  // namespace

struct Http1Parser::State {
  std::size_t most_head_bytes = 0;
  std::size_t searched = 0;
  Message message;
  std::optional<Reader<true>> request;
  std::optional<Reader<false>> response;
  Fault fault;

  Progress refuse(int status, std::string_view why) {
    fault = {status, why};
    return Progress::failed;
  }

  template <typename Visit>
  auto with_reader(Visit visit) {
    return request ? visit(*request) : visit(*response);
  }

  // Beast is given a head only once it is whole, so that the views of it cannot move.
  template <bool IsRequest>
  Progress read_head(std::optional<Reader<IsRequest>>& reader, Buffer& input, bool without_body) {
    const std::string_view text = input.view().substr(0, most_head_bytes);
    const std::size_t from = searched < 3 ? 0 : searched - 3;
    const void* end = text.empty() ? nullptr : memmem(text.data() + from, text.size() - from, "\r\n\r\n", 4);
    if (end == nullptr) {
      searched = text.size();
      if (has_bare_line_feed(text, from)) return refuse(400, "a line ends without a carriage return");
      if (text.size() < most_head_bytes) return Progress::incomplete;
      return text.contains('\n') ? refuse(431, "the headers are too large")
                                 : refuse(414, "the target is too long");
    }
    searched = 0;
    const std::size_t size = static_cast<const char*>(end) + 4 - text.data();
    if (has_folded_line(text.substr(0, size))) return refuse(400, "a header line is folded");
    message.headers.clear();
    message.trailers.clear();
    message.trailer_text.clear();
    reader.emplace(message, most_head_bytes);
    reader->skip(without_body);
    const error_code error = reader->feed(input, size);
    if (error == http::error::bad_content_length || error == http::error::bad_transfer_encoding)
      return refuse(400, "the body's length is ambiguous");
    if (error || !reader->is_header_done()) return refuse(400, "the message is malformed");
    // Newer Beast would leave the trailers only what the head did not use of the limit.
    reader->header_limit(most_head_bytes);
    if (message.headers.size() > ProxyBounds::kMostFields) return refuse(431, "there are too many headers");
    const Fields& fields = message.fields;
    if (fields.codings == 0) return Progress::done;
    const std::string_view last_coding = trim(fields.coding.substr(fields.coding.rfind(',') + 1));
    if (fields.codings > 1 || fields.has_length || fields.version < 11 ||
        !equals_ignoring_case(last_coding, "chunked") ||
        has_token(fields.coding.substr(0, fields.coding.size() - last_coding.size()), "chunked")) {
      return refuse(400, "the body's length is ambiguous");
    }
    return last_coding == fields.coding ? Progress::done
                                        : refuse(501, "only the chunked transfer coding is supported");
  }
};

Http1Parser::Http1Parser(std::size_t most_head_bytes) : state_(std::make_unique<State>()) {
  state_->most_head_bytes = most_head_bytes;
  state_->message.headers.reserve(16);
}

Http1Parser::~Http1Parser() = default;

Progress Http1Parser::read_request(Buffer& input, RequestHead& head) {
  while (input.view().starts_with("\r\n")) {
    input.consume(2);
    state_->searched = 0;
  }
  if (const Progress progress = state_->read_head(state_->request, input, false); progress != Progress::done)
    return progress;
  const Fields& fields = state_->message.fields;
  const Reader<true>& reader = *state_->request;
  const bool modern = fields.version >= 11;
  if (fields.hosts > 1 || (modern && fields.host.empty()))
    return state_->refuse(400, "there must be one Host header");
  head = {.method = fields.method,
          .target = fields.target,
          .authority = fields.host,
          .protocol = modern ? "HTTP/1.1" : "HTTP/1.0",
          .headers = state_->message.headers,
          .has_body = !reader.is_done(),
          .expects_continue =
              modern && !reader.is_done() && equals_ignoring_case(fields.expectation, "100-continue"),
          .wants_websocket =
              modern && reader.is_done() && reader.upgrade() && has_token(fields.upgrade, "websocket")};
  if (fields.has_length) head.length = reader.content_length().value_or(0);
  return use_origin_form(head) ? Progress::done : state_->refuse(400, "the target has no host");
}

Progress Http1Parser::read_response(Buffer& input, bool answers_head, ResponseHead& head) {
  mend_status_line(input);
  if (const Progress progress = state_->read_head(state_->response, input, answers_head);
      progress != Progress::done)
    return progress;
  const Fields& fields = state_->message.fields;
  if (fields.status < 100 || fields.status > 599) return state_->refuse(400, "the status is out of range");
  const bool lengthless = fields.status < 200 || fields.status == 204;
  head = {.status = fields.status,
          .reason = fields.reason,
          .headers = state_->message.headers,
          .has_body = !answers_head && !lengthless && fields.status != 304};
  if (fields.has_length && !lengthless) head.length = state_->response->content_length().value_or(0);
  return Progress::done;
}

BodyPiece Http1Parser::read_body(Buffer& input) {
  return state_->with_reader([&](auto& reader) -> BodyPiece {
    while (!reader.is_done()) {
      if (input.empty()) return {};
      const std::size_t before = input.size();
      state_->message.piece = {};
      const error_code error = reader.feed(input, before);
      if (error == http::error::need_more && input.size() < state_->most_head_bytes) return {};
      if (error || state_->message.fields.folded) return {BodyPiece::State::malformed};
      if (!state_->message.piece.empty()) return {BodyPiece::State::data, state_->message.piece};
    }
    return {BodyPiece::State::ended};
  });
}

bool Http1Parser::body_ended() const {
  return state_->with_reader([](const auto& reader) { return reader.is_done(); });
}

bool Http1Parser::body_ends_with_connection() const {
  return state_->with_reader([](const auto& reader) { return reader.need_eof(); });
}

bool Http1Parser::keep_alive() const {
  return state_->with_reader([](const auto& reader) { return reader.keep_alive(); });
}

std::span<const Header> Http1Parser::trailers() const { return state_->message.trailers; }

Http1Parser::Fault Http1Parser::fault() const { return state_->fault; }

std::string_view reason_phrase(int status) {
  return http::obsolete_reason(static_cast<http::status>(status));
}

bool is_idempotent(std::string_view method) {
  return method == "GET" || method == "HEAD" || method == "PUT" || method == "DELETE" ||
         method == "OPTIONS" || method == "TRACE";
}

bool use_origin_form(RequestHead& head) {
  if (!starts_with_ignoring_case(head.target, "http://") &&
      !starts_with_ignoring_case(head.target, "https://"))
    return true;
  head.authority = take_authority(head.target);
  return !head.authority.empty();
}

bool has_token(std::string_view list, std::string_view token) {
  while (!list.empty()) {
    if (equals_ignoring_case(trim(take_until(list, ',')), token)) return true;
  }
  return false;
}

}  // namespace rlbpf
