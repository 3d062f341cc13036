#pragma once

#include "proxy/http2_upstream.hpp"

namespace rlbpf {

// A connection to an HTTP/2 backend, with the requests that use it or wait for it.
class Http2BackendConnection final : public MultiplexedConnection {
 public:
  // Sets `found` to one that has room, which may be new. Otherwise it gives the reason.
  static Upstream::Link find(Backend& backend, WorkerContext& worker, Http2BackendConnection*& found,
                             std::string& failure);
  explicit Http2BackendConnection(WorkerContext& worker);
  ~Http2BackendConnection() override;

  // The backend has sent its settings.
  bool is_ready() const { return is_ready_; }
  bool can_open_stream() const { return streams_ < capacity(); }

  void join(Http2Upstream& user);
  // Cancels its stream, if `id` is not 0.
  void leave(Http2Upstream& user, std::int32_t id);
  std::int32_t open_stream(Http2Upstream& user, std::span<const nghttp2_nv> fields, bool has_body);
  void resume(std::int32_t id);
  // `before` is how much of the response was taken earlier.
  void consume(std::int32_t id, std::size_t size, std::uint64_t before);
  void retire() override;

 private:
  struct Callbacks;

  void run() override;
  // False once the connection is over.
  bool transfer();
  std::size_t capacity() const;
  void remove(Http2Upstream& user, bool had_stream);

  WorkerContext& worker_;
  Stream stream_{*this};
  Buffer input_;
  Buffer output_;
  Deadline deadline_{*this};  // for connecting, and then for idling
  nghttp2_session* session_ = nullptr;
  MemberList<Http2Upstream> users_;
  std::size_t user_count_ = 0;
  std::size_t streams_ = 0;
  std::size_t cancellations_ = 0;
  std::string_view fault_;
  bool is_ready_ = false;
  bool has_answered_ = false;
};

}  // namespace rlbpf
