#pragma once

#include <map>
#include <mutex>
#include <set>
#include <vector>

#include "kernel/entrance_table.hpp"
#include "limiter/ban_list.hpp"

namespace rlbpf {

// Keeps the kernel's entrances: the addresses that the proxy listens on, and those that this host's NAT was
// seen to map to them. Safe from any thread.
class EntranceManager final : public EntranceObserver {
 public:
  static constexpr std::size_t kMostLearned = 256;
  // The NAT rule may have gone. If it has not, the next banned client to get through teaches it again.
  static constexpr Nanos kMemory = 10 * kMinute;

  EntranceManager(EntranceTable& table, std::vector<Address> own_addresses)
      : table_(table), own_addresses_(std::move(own_addresses)) {}

  // Takes up what the kernel holds, at start or after standing aside.
  void restore(Nanos now);
  void stand_aside();
  void note_listener(const Endpoint& bound) override;
  void note_banned_arrival(const Endpoint& dialled, Nanos now) override;
  // Follows the host's addresses, and removes what is no entrance any more.
  void tend(std::vector<Address> own_addresses, Nanos now);

 private:
  std::set<Endpoint> direct_entrances() const;
  void put(const EntranceTable::Entry& entry);

  std::mutex mutex_;
  EntranceTable& table_;
  std::vector<Address> own_addresses_;
  std::set<Endpoint> listeners_;
  std::map<Endpoint, Nanos> learned_;  // when each was last seen, also those that were turned down
  std::map<Endpoint, bool> held_;      // by the kernel, and whether as learned
  bool standing_aside_ = false;
};

}  // namespace rlbpf
