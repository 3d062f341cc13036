#pragma once

#include <future>
#include <list>
#include <thread>

#include "base/heavy_hitters.hpp"
#include "proxy/client_connection.hpp"
#include "proxy/deadlines.hpp"
#include "proxy/deployment.hpp"
#include "proxy/services.hpp"
#include "proxy/stats.hpp"

namespace rlbpf {

class Exchange;

// A thread that serves its own connections from start to end.
class Worker {
 public:
  explicit Worker(ProxyServices& services);
  ~Worker();

  // These are safe from any thread.
  void listen(ListenerSettings settings, Descriptor socket);
  // Ready once new requests are served by `deployment`.
  std::future<void> deploy(std::shared_ptr<const Deployment> deployment);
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
  WorkerStats& stats() { return stats_; }

  // The rest is for the worker's own thread.
  EventLoop& loop() { return loop_; }
  ProxyServices& services() const { return services_; }
  Deadlines& deadlines() { return deadlines_; }
  const std::shared_ptr<const Routing>& routing() const { return routing_; }
  bool draining() const { return draining_; }

  void show_watchers(const Transaction& transaction);
  void log_access(std::string_view line);

  Exchange& take_exchange();
  void recycle(Exchange& exchange) { unused_.push_back(&exchange); }
  void add(ClientConnection& connection);
  void note_closed() { open_connections_.fetch_sub(1, std::memory_order_relaxed); }
  // These two are false if no connection is idle.
  bool close_idle_client();
  bool free_descriptor();
  // For the worker that serves the metrics port alone, whose connections --max-connections does not count.
  void make_room_for_probe();
  // Emptied by each call.
  std::vector<Header>& scratch_headers();
  // Unless there is one.
  void add_date(std::vector<Header>& headers);

 private:
  void tick();
  void expel_banned();
  void flush_access_log();
  std::future<void> call(std::move_only_function<void()> work);

  ProxyServices& services_;
  EventLoop loop_;
  Deadlines deadlines_;
  WorkerStats stats_;
  BackendGroup::Known known_backends_;
  std::shared_ptr<const Routing> routing_;
  std::list<Listener> listeners_;
  std::vector<std::unique_ptr<Exchange>> exchanges_;
  std::vector<Exchange*> unused_;
  MemberList<ClientConnection> connections_;
  std::atomic<std::size_t> open_connections_{0};
  std::vector<Header> scratch_headers_;
  std::vector<Prefix> to_expel_;
  Timer expulsion_{loop_, [this] { expel_banned(); }};
  std::vector<HeavyHitters*> watchers_;
  std::string access_lines_;
  std::string date_;
  std::time_t date_second_ = 0;
  bool draining_ = false;
  std::thread thread_;
};

}  // namespace rlbpf
