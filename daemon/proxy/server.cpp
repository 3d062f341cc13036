#include "proxy/server.hpp"

#include "proxy/worker.hpp"

namespace rlbpf {

Server::Server(ProxyServices& services, std::size_t workers) {
  while (workers_.size() < workers) workers_.push_back(std::make_unique<Worker>(services));
}

Server::~Server() = default;

void Server::listen(ListenerSettings settings, std::vector<Descriptor> sockets) {
  for (std::size_t i = 0; i < sockets.size(); ++i)
    workers_[i % size()]->listen(settings, std::move(sockets[i]));
}

void Server::deploy(ConfigSnapshot snapshot) {
  const auto shared = std::make_shared<const ConfigSnapshot>(std::move(snapshot));
  std::vector<std::future<void>> switched;
  switched.reserve(size());
  for (const auto& worker : workers_) switched.push_back(worker->deploy(shared));
  for (const auto& done : switched) done.wait();
}

void Server::disconnect(const Prefix& clients) {
  for (const auto& worker : workers_) worker->disconnect(clients);
}

Server::Watch Server::watch_keys() {
  Watch watch;
  for (const auto& worker : workers_)
    worker->watch_keys(*watch.emplace_back(std::make_unique<HeavyHitters>(4096, &HeavyHitters::Item::total)));
  return watch;
}

HeavyHitters Server::end_watch(const Watch& watch) {
  for (std::size_t i = 0; i < size(); ++i) workers_[i]->end_watch(*watch[i]);
  HeavyHitters all = *watch.front();
  for (std::size_t i = 1; i < size(); ++i) all.merge(*watch[i]);
  return all;
}

void Server::drain() {
  for (const auto& worker : workers_) worker->drain().wait();
}

void Server::stop() {
  for (const auto& worker : workers_) worker->stop();
}

std::size_t Server::open_connections() const {
  std::size_t sum = 0;
  for (const auto& worker : workers_) sum += worker->open_connections();
  return sum;
}

std::uint64_t Server::total(const std::function<const Tally&(const WorkerStats&)>& select) const {
  std::uint64_t sum = 0;
  for (const auto& worker : workers_) sum += select(worker->stats()).get();
  return sum;
}

}  // namespace rlbpf
