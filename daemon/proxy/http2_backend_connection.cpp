#include "proxy/http2_backend_connection.hpp"

namespace rlbpf {
namespace {

using Io = Stream::Io;
using Kind = ResponsePiece::Kind;

constexpr std::size_t kMostBackendStreams = 128;
// A backend takes many resets for an attack, and would end the connection under other clients' requests.
constexpr std::size_t kMostCancellations = 64;
constexpr std::int32_t kLeastSendWindow = 1 << 10;
// A stream gets the larger window once its client has shown that it reads.
constexpr std::int32_t kBackendStreamWindow = 64 << 10;
constexpr std::int32_t kLargerStreamWindow = 256 << 10;
// Given back as data arrives, so that one slow client cannot hold up the others.
constexpr std::int32_t kBackendConnectionWindow = 16 << 20;

Http2Upstream* user_of(nghttp2_session* session, std::int32_t id) {
  return static_cast<Http2Upstream*>(nghttp2_session_get_stream_user_data(session, id));
}

}  // namespace

struct Http2BackendConnection::Callbacks {
  Callbacks() {
    nghttp2_option_new(&options);
    nghttp2_option_set_no_auto_window_update(options, 1);
    nghttp2_option_set_max_send_header_block_length(options, 2 << 20);
    nghttp2_session_callbacks_new(&table);
    nghttp2_session_callbacks_set_on_header_callback(table, take_field);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(table, take_data);
    nghttp2_session_callbacks_set_on_frame_recv_callback(table, end_frame);
    nghttp2_session_callbacks_set_on_stream_close_callback(table, close_stream);
  }

  static int take_field(nghttp2_session* session, const nghttp2_frame* frame, const std::uint8_t* name,
                        std::size_t name_size, const std::uint8_t* value, std::size_t value_size,
                        std::uint8_t, void*) {
    Http2Upstream* user = user_of(session, frame->hd.stream_id);
    const bool fits =
        user == nullptr || user->take_field(text_of(name, name_size), text_of(value, value_size));
    return fits ? 0 : NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
  }

  static int take_data(nghttp2_session* session, std::uint8_t, std::int32_t id, const std::uint8_t* bytes,
                       std::size_t size, void*) {
    nghttp2_session_consume_connection(session, size);
    if (Http2Upstream* user = user_of(session, id)) user->take_data(text_of(bytes, size));
    return 0;
  }

  static int end_frame(nghttp2_session* session, const nghttp2_frame* frame, void* self) {
    Http2BackendConnection& connection = *static_cast<Http2BackendConnection*>(self);
    const std::uint8_t type = frame->hd.type;
    if (type == NGHTTP2_SETTINGS && !std::exchange(connection.is_ready_, true)) {
      connection.deadline_.clear();
      for (Http2Upstream& user : connection.users_) user.note_ready();
    }
    if (type != NGHTTP2_HEADERS && type != NGHTTP2_DATA) return 0;
    connection.has_answered_ = true;
    if (Http2Upstream* user = user_of(session, frame->hd.stream_id))
      user->end_frame(type == NGHTTP2_HEADERS, ends_stream(frame));
    return 0;
  }

  static int close_stream(nghttp2_session* session, std::int32_t id, std::uint32_t error, void* self) {
    if (Http2Upstream* user = user_of(session, id)) {
      static_cast<Http2BackendConnection*>(self)->remove(*user, true);
      user->note_closed(error == NGHTTP2_REFUSED_STREAM ? Kind::refused : Kind::closed,
                        nghttp2_http2_strerror(error));
    }
    return 0;
  }

  static ssize_t give_data(nghttp2_session* session, std::int32_t id, std::uint8_t* room, std::size_t most,
                           std::uint32_t* flags, nghttp2_data_source*, void*) {
    Http2Upstream* user = user_of(session, id);
    return user != nullptr ? user->give_data(session, {room, most}, *flags) : ssize_t{NGHTTP2_ERR_DEFERRED};
  }

  nghttp2_option* options = nullptr;
  nghttp2_session_callbacks* table = nullptr;
};

Upstream::Link Http2BackendConnection::find(Backend& backend, WorkerContext& worker,
                                            Http2BackendConnection*& found, std::string& failure) {
  for (MultiplexedConnection& each : backend.multiplexed()) {
    auto& connection = static_cast<Http2BackendConnection&>(each);
    if (connection.user_count_ >= connection.capacity()) continue;
    // Another client's upload, which the backend does not read, may have used up the window.
    if (nghttp2_session_get_remote_window_size(connection.session_) < kLeastSendWindow) continue;
    found = &connection;
    return Upstream::Link::pending;
  }
  auto made = std::make_unique<Http2BackendConnection>(worker);
  const Upstream::Link opened = backend.open(made->stream_, worker, failure);
  if (opened == Upstream::Link::pending) backend.multiplexed().push_back(*(found = made.release()));
  return opened;
}

Http2BackendConnection::Http2BackendConnection(WorkerContext& worker)
    : MultiplexedConnection(worker.loop()), worker_(worker) {
  static const Callbacks callbacks;
  nghttp2_session_client_new2(&session_, callbacks.table, this, callbacks.options);
  const std::array<nghttp2_settings_entry, 2> settings{
      {{NGHTTP2_SETTINGS_ENABLE_PUSH, 0}, {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, kBackendStreamWindow}}};
  nghttp2_submit_settings(session_, NGHTTP2_FLAG_NONE, settings.data(), settings.size());
  nghttp2_session_set_local_window_size(session_, NGHTTP2_FLAG_NONE, 0, kBackendConnectionWindow);
  deadline_.restart(worker.deadlines().connect);
}

Http2BackendConnection::~Http2BackendConnection() {
  const std::string why = fault_.empty() ? stream_.failure() : std::string(fault_);
  users_.clear_and_dispose(
      [&](Http2Upstream* user) { user->note_closed(has_answered_ ? Kind::stale : Kind::closed, why); });
  nghttp2_session_del(session_);
}

std::size_t Http2BackendConnection::capacity() const {
  if (cancellations_ >= kMostCancellations || nghttp2_session_check_request_allowed(session_) == 0) return 0;
  if (!is_ready_) return kMostBackendStreams;
  return std::min<std::size_t>(kMostBackendStreams, nghttp2_session_get_remote_settings(
                                                        session_, NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS));
}

void Http2BackendConnection::join(Http2Upstream& user) {
  users_.push_back(user);
  ++user_count_;
  if (is_ready_) deadline_.clear();
}

void Http2BackendConnection::remove(Http2Upstream& user, bool had_stream) {
  user.unlink();
  --user_count_;
  if (had_stream) --streams_;
}

void Http2BackendConnection::leave(Http2Upstream& user, std::int32_t id) {
  remove(user, id != 0);
  wake();
  if (id == 0) return;
  ++cancellations_;
  nghttp2_session_set_stream_user_data(session_, id, nullptr);
  nghttp2_submit_rst_stream(session_, NGHTTP2_FLAG_NONE, id, NGHTTP2_CANCEL);
}

std::int32_t Http2BackendConnection::open_stream(Http2Upstream& user, std::span<const nghttp2_nv> fields,
                                                 bool has_body) {
  const nghttp2_data_provider body{.read_callback = Callbacks::give_data};
  ++streams_;
  wake();
  return nghttp2_submit_request(session_, nullptr, fields.data(), fields.size(), has_body ? &body : nullptr,
                                &user);
}

void Http2BackendConnection::resume(std::int32_t id) {
  nghttp2_session_resume_data(session_, id);
  wake();
}

void Http2BackendConnection::consume(std::int32_t id, std::size_t size, std::uint64_t before) {
  nghttp2_session_consume_stream(session_, id, size);
  if (before < kLargerStreamWindow && before + size >= kLargerStreamWindow)
    nghttp2_session_set_local_window_size(session_, NGHTTP2_FLAG_NONE, id, kLargerStreamWindow);
  wake();
}

void Http2BackendConnection::retire() {
  cancellations_ = kMostCancellations;
  wake();
}

void Http2BackendConnection::run() {
  if (deadline_.expired() && !is_ready_) fault_ = kTimedOutConnecting;
  if (deadline_.expired() || !transfer() || (user_count_ == 0 && (!is_ready_ || capacity() == 0))) {
    delete this;
  } else if (user_count_ == 0) {
    deadline_.keep(worker_.deadlines().multiplexed);
  }
}

bool Http2BackendConnection::transfer() {
  if (const Io made = stream_.establish(); made != Io::done) return made == Io::blocked;
  if (!is_ready_ && stream_.is_tls() && stream_.application_protocol() != "h2") {
    fault_ = "it does not offer HTTP/2";
    return false;
  }
  // One read a turn, so that a fast transfer shares the loop.
  if (const Io result = stream_.read(input_); result == Io::done) {
    const ssize_t used = nghttp2_session_mem_recv(
        session_, reinterpret_cast<const std::uint8_t*>(input_.view().data()), input_.size());
    input_.clear();
    if (used < 0 || (is_ready_ && streams_ == 0 && !has_answered_ && capacity() == 0)) {
      fault_ = used < 0 ? nghttp2_strerror(static_cast<int>(used)) : "it takes no requests";
      return false;
    }
    wake();
  } else if (result != Io::blocked) {
    return false;
  }
  const std::uint8_t* bytes = nullptr;
  ssize_t size = 1;
  while (output_.size() < Buffer::kBlockSize / 2 && (size = nghttp2_session_mem_send(session_, &bytes)) > 0)
    output_ << text_of(bytes, size);
  const Io written = stream_.write(output_);
  if (size > 0 && written == Io::done) wake();
  if (nghttp2_session_want_read(session_) == 0 && nghttp2_session_want_write(session_) == 0) {
    fault_ = is_ready_ ? "it ended the connection" : "it does not speak HTTP/2";
    return false;
  }
  return size >= 0 && written != Io::failed;
}

}  // namespace rlbpf
