#include "proxy/http2_codec.hpp"

#include <array>

#include "proxy/http2_stream.hpp"
#include "proxy/stream_tracker.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

using Io = Stream::Io;

// Given back as data arrives, so that streams which wait for a backend cannot hold up the others.
constexpr std::int32_t kConnectionWindow = 4 << 20;
// A client may reset this many streams at once, or make us do so, and then so many a second.
constexpr int kResetBurst = 500;
constexpr int kResetRate = 20;
// Enough for the largest --max-header-size.
constexpr std::size_t kMostContinuations = 72;

Http2Stream* stream_of(nghttp2_session* session, std::int32_t id) {
  return static_cast<Http2Stream*>(nghttp2_session_get_stream_user_data(session, id));
}

// The stream of a frame that carries part of a message.
Http2Stream* stream_of(nghttp2_session* session, const nghttp2_frame* frame) {
  return frame->hd.type == NGHTTP2_HEADERS || frame->hd.type == NGHTTP2_DATA
             ? stream_of(session, frame->hd.stream_id)
             : nullptr;
}

class Http2Codec final : public Codec {
 public:
  explicit Http2Codec(ClientConnection& connection) : connection_(connection), shared_{connection} {
    static const Setup setup;
    nghttp2_session_server_new2(&session_, setup.callbacks, this, setup.options);
    shared_.handle = session_;
    const ProxyBounds& bounds = connection.worker().services().bounds;
    const std::array<nghttp2_settings_entry, 3> settings{
        {{NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, static_cast<std::uint32_t>(bounds.streams)},
         {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, Http2Session::kSmallWindow},
         {NGHTTP2_SETTINGS_MAX_HEADER_LIST_SIZE, static_cast<std::uint32_t>(2 * bounds.header_bytes)}}};
    nghttp2_submit_settings(session_, NGHTTP2_FLAG_NONE, settings.data(), settings.size());
    nghttp2_session_set_local_window_size(session_, NGHTTP2_FLAG_NONE, 0, kConnectionWindow);
  }

  ~Http2Codec() override {
    for (MemberList<Http2Stream>* streams : {&open_, &spare_})
      streams->clear_and_dispose(std::default_delete<Http2Stream>());
    nghttp2_session_del(session_);
  }

  Wait advance() override {
    if (connection_.worker().draining() && !std::exchange(said_goodbye_, true))
      nghttp2_submit_shutdown_notice(session_);
    if (!receive() || !send()) return Wait::end;
    if (nghttp2_session_want_read(session_) == 0 && nghttp2_session_want_write(session_) == 0)
      return Wait::end_unread;
    if (std::ranges::any_of(open_, &Http2Stream::has_started)) return Wait::exchange;
    return !open_.empty() || nghttp2_session_get_last_proc_stream_id(session_) == 0 ? Wait::head
                                                                                    : Wait::request;
  }

  void time_out() override {
    nghttp2_session_terminate_session(session_, open_.empty() ? NGHTTP2_NO_ERROR : NGHTTP2_ENHANCE_YOUR_CALM);
  }
  void resume() override { connection_.wake(); }

 private:
  struct Setup {
    Setup() {
      nghttp2_option_new(&options);
      nghttp2_option_set_no_auto_window_update(options, 1);
      nghttp2_option_set_no_closed_streams(options, 1);
      nghttp2_option_set_stream_reset_rate_limit(options, kResetBurst, kResetRate);
      nghttp2_option_set_max_continuations(options, kMostContinuations);
      nghttp2_session_callbacks_new(&callbacks);
      nghttp2_session_callbacks_set_on_begin_headers_callback(callbacks, begin_headers);
      nghttp2_session_callbacks_set_on_header_callback(callbacks, take_field);
      nghttp2_session_callbacks_set_on_invalid_header_callback(callbacks, refuse_field);
      nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, take_data);
      nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, end_frame);
      nghttp2_session_callbacks_set_send_data_callback(callbacks, write_data);
      nghttp2_session_callbacks_set_on_frame_send_callback(callbacks, frame_sent);
      nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, close_stream);
    }

    nghttp2_option* options = nullptr;
    nghttp2_session_callbacks* callbacks = nullptr;
  };

  // One read a turn, and none while the client does not take its answers.
  bool receive() {
    if (!connection_.has_room()) return true;
    Buffer& input = connection_.input;
    const Io result = input.empty() ? connection_.stream.read(input) : Io::done;
    if (result != Io::done) return result == Io::blocked;
    const auto [valid_bytes, error] = tracker_.scan(input.view());
    const ssize_t used = nghttp2_session_mem_recv(
        session_, reinterpret_cast<const std::uint8_t*>(input.view().data()), valid_bytes);
    input.clear();
    if (error != 0 || used == NGHTTP2_ERR_TOO_MANY_CONTINUATIONS)
      nghttp2_session_terminate_session(session_,
                                        error != 0 ? error : std::uint32_t{NGHTTP2_ENHANCE_YOUR_CALM});
    connection_.wake();
    return used >= 0 || used == NGHTTP2_ERR_TOO_MANY_CONTINUATIONS;
  }

  void count_reset() {
    const Nanos now = connection_.loop().now().steady;
    resets_paid_at_ = std::max(resets_paid_at_, now) + kSecond / kResetRate;
    if (resets_paid_at_ - now > kResetBurst * kSecond / kResetRate)
      nghttp2_session_terminate_session(session_, NGHTTP2_ENHANCE_YOUR_CALM);
  }

  bool send() {
    while (connection_.has_room()) {
      const std::uint8_t* bytes = nullptr;
      const ssize_t size = nghttp2_session_mem_send(session_, &bytes);
      if (size <= 0) return size == 0;
      connection_.output << text_of(bytes, size);
    }
    return true;
  }

  static int begin_headers(nghttp2_session* session, const nghttp2_frame* frame, void* self) {
    if (frame->headers.cat != NGHTTP2_HCAT_REQUEST) return 0;
    Http2Codec& codec = *static_cast<Http2Codec*>(self);
    Http2Stream* stream = codec.spare_.empty() ? new Http2Stream(codec.shared_) : &codec.spare_.back();
    stream->unlink();
    codec.open_.push_back(*stream);
    stream->open(frame->hd.stream_id);
    return nghttp2_session_set_stream_user_data(session, frame->hd.stream_id, stream);
  }

  static int take_field(nghttp2_session* session, const nghttp2_frame* frame, const std::uint8_t* name,
                        std::size_t name_size, const std::uint8_t* value, std::size_t value_size,
                        std::uint8_t, void*) {
    if (Http2Stream* stream = stream_of(session, frame))
      stream->take_field(text_of(name, name_size), text_of(value, value_size));
    return 0;
  }

  // Left to itself, nghttp2 would drop the field and go on.
  static int refuse_field(nghttp2_session*, const nghttp2_frame*, const std::uint8_t*, std::size_t,
                          const std::uint8_t*, std::size_t, std::uint8_t, void*) {
    return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
  }

  static int take_data(nghttp2_session* session, std::uint8_t, std::int32_t id, const std::uint8_t* bytes,
                       std::size_t size, void*) {
    nghttp2_session_consume_connection(session, size);
    if (Http2Stream* stream = stream_of(session, id)) stream->take_data(text_of(bytes, size));
    return 0;
  }

  static int end_frame(nghttp2_session* session, const nghttp2_frame* frame, void* self) {
    if (frame->hd.type == NGHTTP2_PING && (frame->hd.flags & NGHTTP2_FLAG_ACK) != 0 &&
        static_cast<Http2Codec*>(self)->said_goodbye_) {
      nghttp2_submit_goaway(session, NGHTTP2_FLAG_NONE, nghttp2_session_get_last_proc_stream_id(session),
                            NGHTTP2_NO_ERROR, nullptr, 0);
    }
    if (frame->hd.type == NGHTTP2_RST_STREAM) static_cast<Http2Codec*>(self)->count_reset();
    if (Http2Stream* stream = stream_of(session, frame)) stream->end_frame(ends_stream(frame));
    return 0;
  }

  static int write_data(nghttp2_session*, nghttp2_frame*, const std::uint8_t* frame_header, std::size_t size,
                        nghttp2_data_source* source, void* self) {
    ClientConnection& connection = static_cast<Http2Codec*>(self)->connection_;
    connection.output << text_of(frame_header, kFrameHeaderBytes);
    static_cast<Http2Stream*>(source->ptr)->write_data(size);
    return connection.has_room() ? 0 : NGHTTP2_ERR_PAUSE;
  }

  static int frame_sent(nghttp2_session* session, const nghttp2_frame* frame, void* self) {
    const bool is_provoked = frame->hd.type == NGHTTP2_RST_STREAM &&
                             frame->rst_stream.error_code != NGHTTP2_NO_ERROR &&
                             frame->rst_stream.error_code != NGHTTP2_INTERNAL_ERROR;
    if (is_provoked) static_cast<Http2Codec*>(self)->count_reset();
    // The PING's answer arrives after every request that crossed the first GOAWAY. Only then does a second
    // GOAWAY name the last stream.
    if (frame->hd.type == NGHTTP2_GOAWAY && frame->goaway.last_stream_id == INT32_MAX)
      nghttp2_submit_ping(session, NGHTTP2_FLAG_NONE, nullptr);
    if (Http2Stream* stream = stream_of(session, frame); stream != nullptr && ends_stream(frame))
      stream->end_response();
    return 0;
  }

  static int close_stream(nghttp2_session* session, std::int32_t id, std::uint32_t, void* self) {
    if (Http2Stream* stream = stream_of(session, id)) {
      stream->report_if_malformed();
      stream->close();
      stream->unlink();
      static_cast<Http2Codec*>(self)->spare_.push_back(*stream);
    }
    return 0;
  }

  ClientConnection& connection_;
  nghttp2_session* session_ = nullptr;
  Http2Session shared_;
  StreamTracker tracker_;
  Nanos resets_paid_at_ = 0;
  MemberList<Http2Stream> open_;
  MemberList<Http2Stream> spare_;
  bool said_goodbye_ = false;
};

}  // namespace

std::unique_ptr<Codec> make_http2_codec(ClientConnection& connection) {
  return std::make_unique<Http2Codec>(connection);
}

}  // namespace rlbpf
