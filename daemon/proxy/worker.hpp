#pragma once

#include <future>
#include <list>
#include <thread>

#include "base/heavy_hitters.hpp"
#include "limiter/settlement.hpp"
#include "proxy/client_connection.hpp"
#include "proxy/routing.hpp"
#include "proxy/services.hpp"
#include "proxy/worker_context.hpp"

namespace rlbpf {

class Exchange;
class RequestHandler;
class RlsCall;

// A thread that serves its own connections from start to end.
class Worker final : public WorkerContext {
 public:
  explicit Worker(ProxyServices& services);
  ~Worker() override;

  // These are safe from any thread.
  void listen(ListenerSettings settings, Descriptor socket);
  // Ready once new requests are served by `snapshot`.
  std::future<void> deploy(std::shared_ptr<const ConfigSnapshot> snapshot);
  // Stops accepting, and closes each connection once it has been answered.
  std::future<void> drain();
  // Resets the connections of these clients, without waiting.
  void disconnect(const Prefix& clients);
  // Between these two calls, the keys of requests are added to `keys`.
  void watch_keys(HeavyHitters& keys);
  void end_watch(HeavyHitters& keys);
  // Returns once the thread has ended.
  void stop();
  std::size_t open_connections() const { return open_connections_.load(std::memory_order_relaxed); }

  // The rest is for the worker's own thread.
  ProxyServices& services() const { return services_; }
  const std::shared_ptr<const Routing>& routing() const { return routing_; }
  bool draining() const { return draining_; }

  void show_watchers(const Transaction& transaction);
  // Adds the true cost of a request that has ended to the keys being watched.
  void show_watchers_cost(const Transaction& transaction, const Settlement& settlement);
  void log_access(std::string_view line);

  RequestHandler& take_handler(Role role);
  Exchange& take_exchange();
  void recycle(Exchange& exchange) { unused_.push_back(&exchange); }
  void recycle(RlsCall& call) { unused_calls_.push_back(&call); }
  void add(ClientConnection& connection);
  void note_closed() { open_connections_.fetch_sub(1, std::memory_order_relaxed); }
  // Frees a place under --max-connections for a client that already has `newcomer_holds` connections. False
  // if no other connection should give way.
  bool make_room(std::size_t newcomer_holds);
  bool free_descriptor() override;
  // For the worker that serves the metrics port alone, whose connections --max-connections does not count.
  void make_room_for_probe();

 private:
  void tick();
  bool close_idle_client(std::size_t least_held);
  void expel_banned();
  void flush_access_log();
  std::future<void> call(std::move_only_function<void()> work);

  ProxyServices& services_;
  BackendGroup::Known known_backends_;
  std::shared_ptr<const Routing> routing_;
  std::list<Listener> listeners_;
  std::vector<std::unique_ptr<Exchange>> exchanges_;
  std::vector<Exchange*> unused_;
  std::vector<std::unique_ptr<RlsCall>> calls_;
  std::vector<RlsCall*> unused_calls_;
  MemberList<ClientConnection> connections_;
  std::atomic<std::size_t> open_connections_{0};
  std::vector<Prefix> to_expel_;
  Timer expulsion_{loop(), [this] { expel_banned(); }};
  std::vector<HeavyHitters*> watchers_;
  std::string access_lines_;
  bool draining_ = false;
  std::thread thread_;
};

}  // namespace rlbpf
