#include "proxy/backend.hpp"

#include <algorithm>

#include "base/log.hpp"
#include "base/text.hpp"
#include "net/sockets.hpp"
#include "proxy/http1_upstream.hpp"

namespace rlbpf {

BackendConnection::BackendConnection(EventLoop& loop, Task& user) : Task(loop), user_(&user) {}

void BackendConnection::note_keep_alive(std::span<const Header> headers) {
  for (auto [name, options] : headers) {
    while (equals_ignoring_case(name, "keep-alive") && !options.empty()) {
      const std::string_view option = trim(take_until(options, ','));
      if (!starts_with_ignoring_case(option, "timeout=")) continue;
      // Less a margin, so that a request and the backend's close do not cross.
      if (const auto seconds = parse_number<std::uint16_t>(option.substr(8)))
        usable_for_ = std::max(*seconds * kSecond - kSecond, *seconds * kSecond / 2);
    }
  }
}

void BackendConnection::run() {
  if (user_ != nullptr) {
    user_->wake();
  } else if (deadline_.expired() || stream.read(input) != Stream::Io::blocked) {
    delete this;
  }
}

// Tests whether a backend is alive. Any response counts as success.
class Backend::Probe final : public Task {
 public:
  Probe(Backend& backend, WorkerContext& worker)
      : Task(worker.loop()), backend_(backend), upstream_(worker, *this) {
    const std::string authority = backend.url().authority();
    upstream_.prepare({.method = "OPTIONS", .target = "/"}, {.peer = {0, 1}, .default_authority = authority});
    deadline_.restart(worker.deadlines().connect);
    wake();
  }

 private:
  // Nothing while it is not known.
  std::optional<bool> is_answered() {
    const Upstream::Link link = upstream_.connect(backend_, false);
    if (link == Upstream::Link::pending) return std::nullopt;
    if (link != Upstream::Link::made) return link == Upstream::Link::out_of_descriptors;
    upstream_.flush();
    ResponseHead head;
    const ResponsePiece::Kind kind = upstream_.receive(head).kind;
    return kind == ResponsePiece::Kind::blocked ? std::nullopt
                                                : std::optional(kind == ResponsePiece::Kind::head);
  }

  void run() override {
    const std::optional<bool> answered = is_answered();
    if (!answered && !deadline_.expired()) return;
    if (answered.value_or(false)) {
      backend_.note_success();
    } else {
      log::warning("upstream {} fails a probe too, and is skipped for now", backend_.url().to_string());
      backend_.note_unreachable(loop().now().steady);
    }
    backend_.probe_.reset();
  }

  Backend& backend_;
  Http1Upstream upstream_;
  Deadline deadline_{*this};
};

Backend::~Backend() {
  idle_.clear_and_dispose(std::default_delete<BackendConnection>());
  multiplexed_.clear_and_dispose(std::default_delete<MultiplexedConnection>());
}

void Backend::note_failed_request(WorkerContext& worker) {
  if (probe_ || is_skipped(worker.loop().now().steady) || ++failures_in_a_row_ < kFailuresBeforeProbe) return;
  if (!url_.http2) {
    probe_ = std::make_unique<Probe>(*this, worker);
    return;
  }
  // An HTTP/2 backend proves itself with its settings on a new connection.
  failures_in_a_row_ = 0;
  for (MultiplexedConnection& connection : multiplexed_) connection.retire();
}

std::unique_ptr<BackendConnection> Backend::reuse(Task& user) {
  while (!idle_.empty()) {
    // The newest, so that the rest expire once they are not needed.
    std::unique_ptr<BackendConnection> connection(&idle_.back());
    idle_.pop_back();
    if (user.loop().now().steady - connection->pooled_at_ >= connection->usable_for_) continue;
    // Anything that came while it was idle would be taken for the next request's answer.
    if (connection->stream.read(connection->input) != Stream::Io::blocked) continue;
    connection->deadline_.clear();
    connection->user_ = &user;
    connection->reused = true;
    return connection;
  }
  return nullptr;
}

Upstream::Link Backend::open(Stream& stream, const WorkerContext& worker, std::string& failure) const {
  auto socket = url_.unix_path.empty() ? start_connecting(endpoint_) : start_connecting(url_.unix_path);
  if (!socket && (errno == EMFILE || errno == ENFILE)) return Upstream::Link::out_of_descriptors;
  if (!socket || !stream.open(std::move(*socket), true)) {
    failure = socket ? stream.failure() : socket.error();
    return Upstream::Link::failed;
  }
  if (url_.tls)
    stream.start_tls(worker.upstream_tls().session_for(
        url_.server_name.empty() ? url_.host : url_.server_name, url_.http2));
  return Upstream::Link::pending;
}

void Backend::keep(std::unique_ptr<BackendConnection> connection, DeadlineQueue& time_limit) {
  connection->input.trim();
  connection->user_ = nullptr;
  connection->pooled_at_ = connection->loop().now().steady;
  connection->usable_for_ = std::min(connection->usable_for_, time_limit.length());
  connection->deadline_.restart(time_limit);
  if (connection->stream.peer_closed()) return;
  idle_.push_back(*connection.release());
}

BackendGroup::BackendGroup(const std::vector<BackendUrl>& urls, const HostAddresses& addresses,
                           Known& known) {
  if (!urls.empty()) authority_ = urls.front().authority();
  const std::vector<Address> no_address(1);
  for (const BackendUrl& url : urls) {
    speaks_http2_ = url.http2;
    const auto found = addresses.find(url.host);
    if (found == addresses.end() && url.unix_path.empty()) continue;
    for (const Address address : url.unix_path.empty() ? found->second : no_address) {
      std::weak_ptr<Backend>& slot = known[{url, address}];
      std::shared_ptr<Backend> backend = slot.lock();
      if (!backend) slot = backend = std::make_shared<Backend>(url, address);
      backends_.push_back(std::move(backend));
    }
  }
}

Backend* BackendGroup::pick(Nanos now, std::span<const Backend* const> tried) {
  for (const bool desperate : {false, true}) {
    for (std::size_t step = 0; step < backends_.size(); ++step) {
      if (next_ >= backends_.size()) next_ = 0;
      Backend* backend = backends_[next_++].get();
      if ((desperate || !backend->is_skipped(now)) && std::ranges::count(tried, backend) == 0) return backend;
    }
  }
  return nullptr;
}

}  // namespace rlbpf
