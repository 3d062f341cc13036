#pragma once

#include <ctime>
#include <string>
#include <vector>

#include "net/tls_client.hpp"
#include "proxy/deadlines.hpp"
#include "proxy/message.hpp"
#include "proxy/stats.hpp"

namespace rlbpf {

// What the relays and backend connections of one thread share.
class WorkerContext {
 public:
  WorkerContext(const ProxyBounds& bounds, const TlsClient& upstream_tls)
      : bounds_(bounds), upstream_tls_(upstream_tls), deadlines_(bounds) {}
  virtual ~WorkerContext() = default;

  EventLoop& loop() { return loop_; }
  const ProxyBounds& bounds() const { return bounds_; }
  const TlsClient& upstream_tls() const { return upstream_tls_; }
  Deadlines& deadlines() { return deadlines_; }
  // Safe to read from any thread.
  WorkerStats& stats() { return stats_; }

  // Closes an idle connection. False if there is none.
  virtual bool free_descriptor() = 0;
  // A vector to reuse, emptied by each call.
  std::vector<Header>& scratch_headers() {
    scratch_headers_.clear();
    return scratch_headers_;
  }
  // Adds a Date header, unless there is one.
  void add_date(std::vector<Header>& headers);

  std::size_t buffered_body_bytes = 0;

 private:
  const ProxyBounds& bounds_;
  const TlsClient& upstream_tls_;
  EventLoop loop_;
  Deadlines deadlines_;
  WorkerStats stats_;
  std::vector<Header> scratch_headers_;
  std::string date_;
  std::time_t date_second_ = 0;
};

}  // namespace rlbpf
