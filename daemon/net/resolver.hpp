#pragma once

#include <condition_variable>
#include <functional>
#include <map>
#include <mutex>
#include <set>
#include <string>
#include <thread>
#include <vector>

#include "base/address.hpp"
#include "base/clock.hpp"

namespace rlbpf {

using HostAddresses = std::map<std::string, std::vector<Address>>;

// Keeps the addresses of some hosts up to date on a thread of its own. A lookup that fails leaves
// the last good answer in place. Safe from any thread.
class Resolver {
 public:
  // `on_change` is called on the resolver's thread.
  Resolver(Nanos refresh_period, std::function<void()> on_change);

  // Replaces the hosts that `user` needs, and waits for the first lookup of those that are new.
  void want(const std::string& user, const std::set<std::string>& hosts);
  // Adds one without waiting.
  void want_also(const std::string& user, const std::string& host);
  // Has `host` looked up before the next refresh, without waiting for the result.
  void look_again(const std::string& host);
  HostAddresses addresses() const;
  std::vector<Address> addresses_of(const std::string& host) const;
  // No call to `on_change` follows.
  void stop();

 private:
  void refresh(const std::stop_token& stop);
  // Whether the host's addresses changed.
  bool look_up(const std::string& host);

  const Nanos refresh_period_;
  const std::function<void()> on_change_;
  mutable std::mutex mutex_;
  std::condition_variable_any wakeup_;
  std::map<std::string, std::set<std::string>> wanted_;
  HostAddresses known_;
  std::set<std::string> urgent_;
  std::jthread thread_;
};

}  // namespace rlbpf
