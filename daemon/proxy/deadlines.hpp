#pragma once

#include "net/deadline.hpp"
#include "proxy/options.hpp"

namespace rlbpf {

// One worker's queues, one for each kind of wait.
struct Deadlines {
  static constexpr Nanos kPrecision = 100 * kMillisecond;

  explicit Deadlines(const ProxyBounds& bounds)
      : header(bounds.header_time),
        body(bounds.body_time),
        idle(bounds.idle_time),
        connect(bounds.connect_time),
        upstream(bounds.upstream_time),
        stream(bounds.stream_time),
        linger(bounds.body_time) {}

  void expire(Nanos now) {
    for (DeadlineQueue* queue :
         {&header, &body, &idle, &connect, &upstream, &stream, &linger, &pooled, &grace})
      queue->expire(now);
  }

  DeadlineQueue header;
  DeadlineQueue body;
  DeadlineQueue idle;
  DeadlineQueue connect;
  DeadlineQueue upstream;
  DeadlineQueue stream;
  DeadlineQueue linger;
  DeadlineQueue pooled{30 * kSecond};
  // Lets what is already on its way arrive before a reset: a request while draining, or a response
  // to an HTTP/2 upload.
  DeadlineQueue grace{300 * kMillisecond};
};

}  // namespace rlbpf
