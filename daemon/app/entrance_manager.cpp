#include "app/entrance_manager.hpp"

#include <algorithm>

#include "base/log.hpp"
#include "net/sockets.hpp"

namespace rlbpf {
namespace {

// The proxy's IPv6 sockets take IPv4 too.
bool listens_at(const Endpoint& bound, Address address) {
  return bound.address == address || bound.address == Address() ||
         (bound.address == Address::from_v4(0) && address.is_v4());
}

// A NAT rule may hold for only some clients, and one of those must not get SSH closed to the others.
bool is_another_service(const Endpoint& dialled, const std::set<Endpoint>& own_listeners) {
  constexpr std::uint16_t kSshPort = 22;
  return dialled.port == kSshPort || std::ranges::any_of(listening_endpoints(), [&](const Endpoint& bound) {
           return bound.port == dialled.port && listens_at(bound, dialled.address) &&
                  !own_listeners.contains(bound);
         });
}

}  // namespace

void EntranceManager::restore(Nanos now) {
  const std::lock_guard lock(mutex_);
  standing_aside_ = false;
  held_.clear();
  learned_.clear();
  for (const auto& [endpoint, is_learned] : table_.load()) {
    held_[endpoint] = is_learned;
    if (is_learned) learned_[endpoint] = now;
  }
}

void EntranceManager::stand_aside() {
  const std::lock_guard lock(mutex_);
  standing_aside_ = true;
}

std::set<Endpoint> EntranceManager::direct_entrances() const {
  std::set<Endpoint> entrances;
  for (const Endpoint& bound : listeners_) {
    if (bound.address != Address() && bound.address != Address::from_v4(0)) entrances.insert(bound);
    for (const Address own : own_addresses_) {
      if (listens_at(bound, own)) entrances.insert({own, bound.port});
    }
  }
  return entrances;
}

void EntranceManager::put(const EntranceTable::Entry& entry) {
  static log::Throttle throttle(kMinute);
  if (const auto held = held_.find(entry.endpoint); held != held_.end() && held->second == entry.is_learned)
    return;
  if (const auto done = table_.put(entry)) {
    held_[entry.endpoint] = entry.is_learned;
  } else if (throttle.admit()) {
    log::warning("at {}, automatic bans hold in the proxy alone: {}", entry.endpoint.to_string(),
                 done.error());
  }
}

void EntranceManager::note_listener(const Endpoint& bound) {
  const std::lock_guard lock(mutex_);
  if (!listeners_.insert(bound).second || standing_aside_) return;
  for (const Endpoint& entrance : direct_entrances()) put({entrance});
}

void EntranceManager::note_banned_arrival(const Endpoint& dialled, Nanos now) {
  static log::Throttle throttle(kMinute, 10);
  const std::lock_guard lock(mutex_);
  if (const auto known = learned_.find(dialled); known != learned_.end()) {
    known->second = now;
    return;
  }
  if (standing_aside_ || held_.contains(dialled)) return;
  const bool has_room = learned_.size() < kMostLearned;
  if (has_room) learned_[dialled] = now;
  if (has_room && !is_another_service(dialled, listeners_)) {
    put({dialled, true});
    if (throttle.admit())
      log::info("automatic bans also cover {}, which leads to a listener", dialled.to_string());
  } else if (throttle.admit()) {
    log::warning("at {}, automatic bans hold in the proxy alone: {}", dialled.to_string(),
                 has_room ? "the port is that of SSH or of another service on this host"
                          : "too many published addresses and ports lead to the listeners");
  }
}

void EntranceManager::tend(std::vector<Address> own_addresses, Nanos now) {
  const std::lock_guard lock(mutex_);
  if (standing_aside_) return;
  own_addresses_ = std::move(own_addresses);
  const std::set<Endpoint> direct = direct_entrances();
  std::erase_if(learned_, [&](const auto& each) {
    return now - each.second >= kMemory || direct.contains(each.first);
  });
  std::erase_if(held_, [&](const auto& each) {
    const bool is_gone = !direct.contains(each.first) && !learned_.contains(each.first);
    if (is_gone) table_.remove(each.first);
    return is_gone;
  });
  for (const Endpoint& entrance : direct) put({entrance});
}

}  // namespace rlbpf
