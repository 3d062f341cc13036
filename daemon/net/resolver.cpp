#include "net/resolver.hpp"

#include <algorithm>

#include "base/log.hpp"
#include "net/sockets.hpp"

namespace rlbpf {

Resolver::Resolver(Nanos refresh_period, std::function<void()> on_change)
    : refresh_period_(refresh_period),
      on_change_(std::move(on_change)),
      thread_([this](const std::stop_token& stop) { refresh(stop); }) {}

void Resolver::want(const std::string& user, const std::set<std::string>& hosts) {
  std::vector<std::string> added;
  {
    const std::lock_guard lock(mutex_);
    wanted_[user] = hosts;
    std::erase_if(known_, [&](const auto& host) {
      return std::ranges::none_of(wanted_,
                                  [&](const auto& needs) { return needs.second.contains(host.first); });
    });
    for (const std::string& host : hosts) {
      if (known_.try_emplace(host).second) added.push_back(host);
    }
  }
  for (const std::string& host : added) look_up(host);
}

void Resolver::want_also(const std::string& user, const std::string& host) {
  const std::lock_guard lock(mutex_);
  wanted_[user].insert(host);
  if (known_.try_emplace(host).second) urgent_.insert(host);
  wakeup_.notify_one();
}

void Resolver::look_again(const std::string& host) {
  if (Address::parse(host)) return;
  const std::lock_guard lock(mutex_);
  urgent_.insert(host);
  wakeup_.notify_one();
}

HostAddresses Resolver::addresses() const {
  const std::lock_guard lock(mutex_);
  return known_;
}

std::vector<Address> Resolver::addresses_of(const std::string& host) const {
  if (const auto literal = Address::parse(host)) return {*literal};
  const std::lock_guard lock(mutex_);
  const auto found = known_.find(host);
  return found == known_.end() ? std::vector<Address>() : found->second;
}

void Resolver::stop() {
  thread_.request_stop();
  if (thread_.joinable()) thread_.join();
}

bool Resolver::look_up(const std::string& host) {
  static log::Throttle throttle(kMinute, 5);
  auto found = resolve_host(host);
  if (!found) {
    if (throttle.admit()) log::warning("{}; trying again", found.error());
    return false;
  }
  const std::lock_guard lock(mutex_);
  const auto entry = known_.find(host);
  return entry != known_.end() && std::exchange(entry->second, *found) != *found;
}

void Resolver::refresh(const std::stop_token& stop) {
  Nanos next_full_round = steady_now() + refresh_period_;
  while (true) {
    std::set<std::string> urgent;
    {
      std::unique_lock lock(mutex_);
      wakeup_.wait_for(lock, stop, std::chrono::nanoseconds(std::min(kSecond, refresh_period_)),
                       [&] { return !urgent_.empty(); });
      urgent.swap(urgent_);
    }
    const bool full_round = steady_now() >= next_full_round;
    if (full_round) next_full_round = steady_now() + refresh_period_;
    bool changed = false;
    for (const auto& [host, found] : addresses()) {
      if (!stop.stop_requested() && (full_round || found.empty() || urgent.contains(host)))
        changed |= look_up(host);
    }
    if (stop.stop_requested()) return;
    if (changed) on_change_();
  }
}

}  // namespace rlbpf
