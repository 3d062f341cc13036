#include "proxy/worker.hpp"

#include <pthread.h>

#include "base/text.hpp"
#include "proxy/exchange.hpp"

namespace rlbpf {

namespace {

constexpr std::size_t kMostProbes = 256;

bool close_oldest(const DeadlineQueue& queue) {
  const std::unique_ptr<Task> oldest(queue.oldest());
  return oldest != nullptr;
}

}  // namespace

Worker::Worker(ProxyServices& services) : services_(services), deadlines_(services.bounds) {
  loop_.every(Deadlines::kPrecision, [this] { tick(); });
  thread_ = std::thread([this] {
    pthread_setname_np(pthread_self(), "rlbpf-worker");
    loop_.run();
    // Here, as their buffers go back to this thread's pool.
    while (!connections_.empty()) delete &connections_.front();
    for (const auto& exchange : exchanges_) exchange->cancel();
    routing_.reset();
    flush_access_log();
  });
}

Worker::~Worker() { stop(); }

void Worker::stop() {
  loop_.stop();
  if (thread_.joinable()) thread_.join();
}

std::future<void> Worker::call(std::move_only_function<void()> work) {
  std::packaged_task<void()> task(std::move(work));
  std::future<void> done = task.get_future();
  loop_.post(std::move(task));
  return done;
}

void Worker::listen(ListenerSettings settings, Descriptor socket) {
  call([this, settings, socket = std::move(socket)]() mutable {
    listeners_.emplace_back(*this, settings, std::move(socket));
  }).wait();
}

std::future<void> Worker::deploy(std::shared_ptr<const Deployment> deployment) {
  return call([this, deployment = std::move(deployment)] {
    routing_ = std::make_shared<Routing>(*deployment, known_backends_);
    std::erase_if(known_backends_, [](const auto& entry) { return entry.second.expired(); });
  });
}

std::future<void> Worker::drain() {
  return call([this] {
    draining_ = true;
    for (Listener& listener : listeners_) listener.close();
    for (ClientConnection& connection : connections_) connection.wake();
  });
}

void Worker::disconnect(const Prefix& clients) {
  loop_.post([this, clients] {
    to_expel_.push_back(clients);
    // One pass over the connections serves all the bans of a moment.
    if (!expulsion_.running()) expulsion_.start(kMillisecond);
  });
}

void Worker::expel_banned() {
  const PrefixTable banned(std::exchange(to_expel_, {}));
  for (ClientConnection& connection : connections_) {
    const Address peer = connection.peer();
    if (connection.role() != Role::proxy || !(banned.contains(peer) || banned.contains(peer.without_nat64())))
      continue;
    if (routing_->ruleset().policy().enabled && services_.bans.time_left(peer, loop_.now().steady) > 0)
      connection.expel();
  }
}

void Worker::watch_keys(HeavyHitters& keys) {
  call([&] { watchers_.push_back(&keys); }).wait();
}

void Worker::end_watch(HeavyHitters& keys) {
  call([&] { std::erase(watchers_, &keys); }).wait();
}

void Worker::show_watchers(const Transaction& transaction) {
  const std::span<const Step> steps = transaction.steps();
  for (HeavyHitters* watcher : watchers_) {
    for (auto step = steps.begin(); step != steps.end();) {
      // A key's windows adjoin. A step that rejects the request has no counter.
      const auto next =
          std::find_if(step, steps.end(), [&](const Step& other) { return other.charge != step->charge; });
      const bool refused =
          std::any_of(step, next, [](const Step& each) { return each.objection != Verdict::pass; });
      if (step->counter.fingerprint != 0 && (refused || transaction.refusal() == nullptr)) {
        watcher->add(step->counter.fingerprint, 1, refused ? 1 : 0,
                     [&] { return step->limit().name + " " + step->charge->key.label(); });
      }
      step = next;
    }
  }
}

void Worker::log_access(std::string_view line) {
  access_lines_ += line;
  if (access_lines_.size() >= Buffer::kBlockSize) flush_access_log();
}

void Worker::flush_access_log() {
  if (!access_lines_.empty()) services_.access_log->append(access_lines_);
  access_lines_.clear();
}

void Worker::tick() {
  flush_access_log();
  deadlines_.expire(loop_.now().steady);
  for (Listener& listener : listeners_) listener.wake();
  // No event tells that the kernel has sent a closing connection's last byte.
  if (Task* lingering = draining_ ? deadlines_.linger.oldest() : nullptr) lingering->wake();
}

Exchange& Worker::take_exchange() {
  if (unused_.empty()) return *exchanges_.emplace_back(std::make_unique<Exchange>(*this));
  Exchange& exchange = *unused_.back();
  unused_.pop_back();
  return exchange;
}

void Worker::add(ClientConnection& connection) {
  connections_.push_back(connection);
  open_connections_.fetch_add(1, std::memory_order_relaxed);
}

bool Worker::close_idle_client() { return close_oldest(deadlines_.linger) || close_oldest(deadlines_.idle); }

bool Worker::free_descriptor() { return close_idle_client() || close_oldest(deadlines_.pooled); }

void Worker::make_room_for_probe() {
  if (open_connections() >= kMostProbes) delete &connections_.front();
}

std::vector<Header>& Worker::scratch_headers() {
  scratch_headers_.clear();
  return scratch_headers_;
}

void Worker::add_date(std::vector<Header>& headers) {
  if (std::ranges::any_of(headers,
                          [](const Header& header) { return equals_ignoring_case(header.name, "date"); }))
    return;
  if (const std::time_t second = loop_.now().wall / kSecond; std::exchange(date_second_, second) != second) {
    std::tm parts{};
    gmtime_r(&second, &parts);
    date_.resize(32);
    date_.resize(std::strftime(date_.data(), date_.size(), "%a, %d %b %Y %H:%M:%S GMT", &parts));
  }
  headers.push_back({"Date", date_});
}

}  // namespace rlbpf
