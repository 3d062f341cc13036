#pragma once

#include "net/deadline.hpp"
#include "proxy/options.hpp"

namespace rlbpf {

// One worker's queues, one for each kind of wait.
struct Deadlines {
  static constexpr Nanos kPrecision = 100 * kMillisecond;

  explicit Deadlines(const ProxyBounds& bounds)
      : header(bounds.header_time),
        stream_header(bounds.header_time),
        body(bounds.body_time),
        idle(bounds.idle_time),
        connect(bounds.connect_time),
        upstream(bounds.upstream_time),
        stream(bounds.stream_time),
        linger(bounds.body_time),
        pooled(bounds.upstream_idle_time) {}

  void expire(Nanos now) {
    for (DeadlineQueue* queue : {&header, &stream_header, &probe, &multiplexed, &body, &idle, &connect,
                                 &upstream, &stream, &linger, &pooled, &grace})
      queue->expire(now);
  }

  DeadlineQueue header;
  DeadlineQueue stream_header;
  DeadlineQueue body;
  DeadlineQueue idle;
  DeadlineQueue connect;
  DeadlineQueue upstream;
  DeadlineQueue stream;
  DeadlineQueue linger;
  DeadlineQueue pooled;
  // An HTTP/2 backend says which requests it has not seen when it closes, so its connections may idle long.
  DeadlineQueue multiplexed{kMinute};
  // The pause between the writes that test whether a half-closed client is still there.
  DeadlineQueue probe{400 * kMillisecond};
  // Lets what is already on its way arrive before a reset: a request while draining, or a response
  // to an HTTP/2 upload.
  DeadlineQueue grace{300 * kMillisecond};
};

}  // namespace rlbpf
