#pragma once

#include <map>
#include <memory>
#include <vector>

#include "base/address.hpp"
#include "base/url.hpp"
#include "net/deadline.hpp"
#include "net/resolver.hpp"
#include "net/stream.hpp"
#include "net/tls_client.hpp"
#include "proxy/http1_parser.hpp"

// One worker's view of the backends. Nothing here is shared between threads.
namespace rlbpf {

class Backend;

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
  // On failure errno says why.
  Result<std::unique_ptr<BackendConnection>> connect(Task& user, const TlsClient& tls) const;
  void keep(std::unique_ptr<BackendConnection> connection, DeadlineQueue& time_limit);

  void note_failure(Nanos now) { skipped_until_ = now + kSkipTime; }
  void note_success() { skipped_until_ = 0; }
  bool is_skipped(Nanos now) const { return now < skipped_until_; }
  const BackendUrl& url() const { return url_; }

 private:
  static constexpr Nanos kSkipTime = 5 * kSecond;

  BackendUrl url_;
  Endpoint endpoint_;
  Nanos skipped_until_ = 0;
  MemberList<BackendConnection> idle_;
};

class BackendGroup {
 public:
  using Known = std::map<std::pair<BackendUrl, Address>, std::weak_ptr<Backend>>;

  // Backends found in `known` keep their connections and health.
  BackendGroup(const std::vector<BackendUrl>& urls, const HostAddresses& addresses, Known& known);

  // The next in turn that is not among `tried`; one that failed lately only if there is no other.
  Backend* pick(Nanos now, std::span<const Backend* const> tried);
  // For a request that names no host. Empty if no upstream is set.
  const std::string& authority() const { return authority_; }

 private:
  std::vector<std::shared_ptr<Backend>> backends_;
  std::string authority_;
  std::size_t next_ = 0;
};

}  // namespace rlbpf
