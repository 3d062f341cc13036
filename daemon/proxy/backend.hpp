#pragma once

#include <map>
#include <memory>
#include <vector>

#include "base/address.hpp"
#include "base/url.hpp"
#include "net/deadline.hpp"
#include "net/resolver.hpp"
#include "net/stream.hpp"
#include "proxy/http1_parser.hpp"
#include "proxy/upstream.hpp"
#include "proxy/worker_context.hpp"

// One worker's view of the backends. Nothing here is shared between threads.
namespace rlbpf {

class Backend;

// A connection that carries many requests at once. It owns itself.
class MultiplexedConnection : public Task, public ListHook {
 public:
  using Task::Task;

  // It takes no further requests.
  virtual void retire() = 0;
};

// An HTTP/1.1 connection to a backend, which carries one request at a time.
class BackendConnection final : public Task, public ListHook {
 public:
  BackendConnection(EventLoop& loop, Task& user);

  // Heeds the time for which a response says that the backend keeps an idle connection.
  void note_keep_alive(std::span<const Header> headers);

  Stream stream{*this};
  Buffer input;
  Buffer output;
  Http1Parser parser{Buffer::kBlockSize};
  bool reused = false;

 private:
  friend class Backend;
  void run() override;

  Task* user_;  // null while it is pooled, and then it owns itself
  Deadline deadline_{*this};
  Nanos usable_for_ = kHour;
  Nanos pooled_at_ = 0;
};

// One address of an upstream, with its idle connections.
class Backend {
 public:
  Backend(BackendUrl url, Address address) : url_(std::move(url)), endpoint_{address, url_.port} {}
  Backend(const Backend&) = delete;
  Backend& operator=(const Backend&) = delete;
  ~Backend();

  // Null if none is idle. `user` is woken on each event.
  std::unique_ptr<BackendConnection> reuse(Task& user);
  // Starts to connect `stream`. If that is not pending, `failure` says why.
  Upstream::Link open(Stream& stream, const WorkerContext& worker, std::string& failure) const;
  void keep(std::unique_ptr<BackendConnection> connection, DeadlineQueue& time_limit);

  MemberList<MultiplexedConnection>& multiplexed() { return multiplexed_; }

  void note_unreachable(Nanos now) { skipped_until_ = now + kSkipTime; }
  // A request was dropped or timed out. Its client may have provoked that, so after several the backend is
  // sent a probe request, and is skipped only if that fails too.
  void note_failed_request(WorkerContext& worker);
  void note_success() { skipped_until_ = failures_in_a_row_ = 0; }
  bool is_skipped(Nanos now) const { return now < skipped_until_; }
  const BackendUrl& url() const { return url_; }

 private:
  class Probe;
  static constexpr Nanos kSkipTime = 5 * kSecond;
  static constexpr int kFailuresBeforeProbe = 3;

  BackendUrl url_;
  Endpoint endpoint_;
  Nanos skipped_until_ = 0;
  int failures_in_a_row_ = 0;
  std::unique_ptr<Task> probe_;
  MemberList<BackendConnection> idle_;
  MemberList<MultiplexedConnection> multiplexed_;
};

// The backends of one upstream, which take requests in turn.
class BackendGroup {
 public:
  using Known = std::map<std::pair<BackendUrl, Address>, std::weak_ptr<Backend>>;

  // Backends found in `known` keep their connections and health.
  BackendGroup(const std::vector<BackendUrl>& urls, const HostAddresses& addresses, Known& known);

  // The next in turn that is not among `tried`; one that failed lately only if there is no other.
  Backend* pick(Nanos now, std::span<const Backend* const> tried);
  // The Host to send for a request that names none. Empty if no upstream is set.
  const std::string& authority() const { return authority_; }
  bool speaks_http2() const { return speaks_http2_; }
  bool has_several() const { return backends_.size() > 1; }

 private:
  std::vector<std::shared_ptr<Backend>> backends_;
  std::string authority_;
  std::size_t next_ = 0;
  bool speaks_http2_ = false;
};

}  // namespace rlbpf
