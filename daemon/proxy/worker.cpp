#include "proxy/worker.hpp"

#include <pthread.h>

#include "base/text.hpp"
#include "net/sockets.hpp"
#include "proxy/exchange.hpp"
#include "proxy/rls_call.hpp"

namespace rlbpf {

namespace {

constexpr std::size_t kMostProbes = 256;
constexpr std::size_t kVeryManyConnections = 64;
constexpr int kMostSearched = 64;
// A new connection's first request may still be on its way.
constexpr Nanos kTimeToSpeak = 250 * kMillisecond;

bool close_oldest(const DeadlineQueue& queue) {
  const std::unique_ptr<Task> oldest(queue.oldest());
  return oldest != nullptr;
}

template <typename Handler>
Handler& take_or_make(std::vector<Handler*>& unused, std::vector<std::unique_ptr<Handler>>& all,
                      Worker& worker) {
  if (unused.empty()) return *all.emplace_back(std::make_unique<Handler>(worker));
  Handler& handler = *unused.back();
  unused.pop_back();
  return handler;
}

std::string watched_label(const Step& step) { return step.limit().name + " " + step.charge->key.label(); }

}  // namespace

Worker::Worker(ProxyServices& services)
    : WorkerContext(services.bounds, services.upstream_tls), services_(services) {
  loop().every(Deadlines::kPrecision, [this] { tick(); });
  thread_ = std::thread([this] {
    pthread_setname_np(pthread_self(), "rlbpf-worker");
    loop().run();
    // These are destroyed on the worker's thread, as their buffers go back to that thread's pool.
    while (!connections_.empty()) delete &connections_.front();
    for (const auto& exchange : exchanges_) exchange->abandon();
    for (const auto& call : calls_) call->abandon();
    routing_.reset();
    flush_access_log();
  });
}

Worker::~Worker() { stop(); }

void Worker::stop() {
  loop().stop();
  if (thread_.joinable()) thread_.join();
}

std::future<void> Worker::call(std::move_only_function<void()> work) {
  std::packaged_task<void()> task(std::move(work));
  std::future<void> done = task.get_future();
  loop().post(std::move(task));
  return done;
}

void Worker::listen(ListenerSettings settings, Descriptor socket) {
  if (EntranceObserver* observer = services_.bans.observer();
      observer != nullptr && settings.role == Role::proxy)
    observer->note_listener(local_endpoint(socket.get()));
  call([this, settings, socket = std::move(socket)]() mutable {
    listeners_.emplace_back(*this, settings, std::move(socket));
  }).wait();
}

std::future<void> Worker::deploy(std::shared_ptr<const ConfigSnapshot> snapshot) {
  return call([this, snapshot = std::move(snapshot)] {
    routing_ = std::make_shared<Routing>(*snapshot, known_backends_);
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
  loop().post([this, clients] {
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
    if (routing_->ruleset().policy().enabled && services_.bans.time_left(peer, loop().now().steady) > 0)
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
        watcher->add(step->counter.fingerprint, 1, refused ? 1 : 0, [&] { return watched_label(*step); });
      }
      step = next;
    }
  }
}

void Worker::show_watchers_cost(const Transaction& transaction, const Settlement& settlement) {
  if (watchers_.empty() || transaction.refusal() != nullptr) return;
  const Charge* previous = nullptr;
  for (const Step& step : transaction.steps()) {
    const Charge& charge = *step.charge;
    const bool has_paid = step.failed_open || (step.state == Step::State::charged && step.outcome.allowed);
    if (std::exchange(previous, &charge) == &charge || !charge.limit->has_costs || !has_paid) continue;
    const std::int64_t cost = settlement.cost_of(charge).value_or(charge.cost);
    for (HeavyHitters* watcher : watchers_)
      watcher->add(step.counter.fingerprint, 0, 0, [&] { return watched_label(step); }).cost += cost;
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
  deadlines().expire(loop().now().steady);
  for (Listener& listener : listeners_) listener.wake();
  // No event tells that the kernel has sent a closing connection's last byte.
  if (Task* lingering = draining_ ? deadlines().linger.oldest() : nullptr) lingering->wake();
}

RequestHandler& Worker::take_handler(Role role) {
  if (role == Role::rls || role == Role::rls_http) return take_or_make(unused_calls_, calls_, *this);
  return take_exchange();
}

Exchange& Worker::take_exchange() { return take_or_make(unused_, exchanges_, *this); }

void Worker::add(ClientConnection& connection) {
  connections_.push_back(connection);
  open_connections_.fetch_add(1, std::memory_order_relaxed);
}

bool Worker::make_room(std::size_t newcomer_holds) {
  ConnectionCounter& counter = services_.connections;
  const std::size_t heavier = newcomer_holds + 2;
  // A request is cut off ahead of other clients' idle connections only where its client holds very many.
  const std::size_t very_many = std::min(kVeryManyConnections, bounds().connections / 8);
  return counter.evict(heavier, std::max(heavier, very_many)) || close_idle_client(newcomer_holds) ||
         counter.evict(heavier, heavier);
}

bool Worker::close_idle_client(std::size_t least_held) {
  for (const DeadlineQueue* queue : {&deadlines().linger, &deadlines().idle, &deadlines().header}) {
    const std::unique_ptr<Task> found(
        queue->find(loop().now().steady, kMostSearched, [&](Task& task, Nanos waited) {
          return (queue != &deadlines().header || waited >= kTimeToSpeak) &&
                 static_cast<ClientConnection&>(task).held_by_client() >= least_held;
        }));
    if (found) return true;
  }
  return false;
}

bool Worker::free_descriptor() {
  return close_oldest(deadlines().linger) || close_oldest(deadlines().idle) ||
         close_oldest(deadlines().pooled);
}

void Worker::make_room_for_probe() {
  if (open_connections() >= kMostProbes) delete &connections_.front();
}

}  // namespace rlbpf
