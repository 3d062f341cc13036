#pragma once

#include <memory>
#include <vector>

#include "base/heavy_hitters.hpp"
#include "proxy/listener.hpp"
#include "proxy/routing.hpp"
#include "proxy/services.hpp"
#include "proxy/stats.hpp"

namespace rlbpf {

// A group of workers that serve the same ports. Safe from any thread.
class Server {
 public:
  Server(ProxyServices& services, std::size_t workers);
  ~Server();

  std::size_t size() const { return workers_.size(); }
  // Deals the sockets out to the workers.
  void listen(ListenerSettings settings, std::vector<Descriptor> sockets);
  // Returns once every worker uses `snapshot` for new requests.
  void deploy(ConfigSnapshot snapshot);
  void disconnect(const Prefix& clients);
  // Finds the heaviest keys between these two calls.
  using Watch = std::vector<std::unique_ptr<HeavyHitters>>;
  Watch watch_keys();
  HeavyHitters end_watch(const Watch& watch);
  void drain();
  void stop();

  std::size_t open_connections() const;
  // Adds up over the workers the tally that `select` picks from their WorkerStats.
  std::uint64_t total(const std::function<const Tally&(const WorkerStats&)>& select) const;

 private:
  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace rlbpf
