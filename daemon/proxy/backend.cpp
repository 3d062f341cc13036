#include "proxy/backend.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "net/sockets.hpp"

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

Backend::~Backend() {
  idle_.clear_and_dispose([](BackendConnection* connection) { delete connection; });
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

Result<std::unique_ptr<BackendConnection>> Backend::connect(Task& user, const TlsClient& tls) const {
  auto socket = start_connecting(endpoint_);
  RLBPF_CHECK(socket);
  auto connection = std::make_unique<BackendConnection>(user.loop(), user);
  if (!connection->stream.open(std::move(*socket), true)) return Failure(connection->stream.failure());
  if (url_.tls) connection->stream.start_tls(tls.session_for(url_.host));
  return connection;
}

void Backend::keep(std::unique_ptr<BackendConnection> connection, DeadlineQueue& time_limit) {
  connection->input.trim();
  connection->user_ = nullptr;
  connection->pooled_at_ = connection->loop().now().steady;
  connection->deadline_.restart(time_limit);
  if (connection->stream.peer_closed()) return;
  idle_.push_back(*connection.release());
}

BackendGroup::BackendGroup(const std::vector<BackendUrl>& urls, const HostAddresses& addresses,
                           Known& known) {
  if (!urls.empty()) authority_ = urls.front().authority();
  for (const BackendUrl& url : urls) {
    const auto found = addresses.find(url.host);
    if (found == addresses.end()) continue;
    for (const Address address : found->second) {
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
