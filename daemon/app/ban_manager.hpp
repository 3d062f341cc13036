#pragma once

#include <mutex>
#include <optional>
#include <set>

#include "app/ban_file.hpp"
#include "app/entrance_manager.hpp"
#include "app/identity.hpp"
#include "base/prefix_set.hpp"
#include "kernel/ban_table.hpp"
#include "limiter/ban_list.hpp"
#include "limiter/ruleset.hpp"
#include "metrics/exposition.hpp"

namespace rlbpf {

// Decides who is banned, and keeps the proxy's list, the kernel's table and the state folder saying
// the same. Safe from any thread.
class BanManager {
 public:
  struct Parts {
    BanList& list;
    std::string state_folder;
    Identity identity;
    BanTable* kernel = nullptr;
    std::vector<PortRange> listening_ports;
    std::function<void(const Prefix&)> disconnect;
    std::function<void(const Ban&)> publish;
  };

  explicit BanManager(Parts parts);

  // Takes up the stored bans and the kernel's, at start or after standing aside. Gives the bans and
  // removals that were made by hand on this gateway.
  std::vector<Ban> restore();
  // While another daemon has the kernel's table and the state folder, no ban changes.
  void stand_aside();
  // Lifts the automatic bans that the policy no longer wants. `exempt` is the daemon's own peers.
  void follow_policy(std::shared_ptr<const Ruleset> ruleset, const std::vector<Prefix>& exempt);

  // Gives the length of the ban, or 0 if there is none. With `pretend` it only reports.
  Nanos convict(Address client, const Limit& limit, bool pretend, Nanos now);
  // From another gateway.
  void receive(const Ban& ban);
  Result<Ban> add(const Prefix& prefix, Nanos length, const std::string& reason);
  Result<Ban> remove(const Prefix& prefix);
  // Forgets expired bans, and stores what changed.
  void tend(Nanos now);

  // Each with the packets that it has dropped.
  std::vector<std::pair<Ban, std::uint64_t>> list(Nanos now) const;
  BanTotals totals() const;

 private:
  bool is_protected(const Prefix& prefix) const { return exempt_.overlaps(prefix) || own_.overlaps(prefix); }
  bool is_own(const Ban& ban) const;
  bool is_unwanted(const Ban& ban) const;
  Result<> impose(const Ban& ban);
  void lift(const Ban& ban);
  // Without `mutex_`, so that no request waits for the disk.
  Result<> store();

  const Parts parts_;
  const std::string file_;
  const std::string origin_;
  std::optional<EntranceManager> entrances_;  // with a kernel

  std::mutex file_mutex_;  // taken first
  mutable std::mutex mutex_;
  std::shared_ptr<const Ruleset> ruleset_;
  std::map<std::string_view, const Limit*> limits_;
  std::set<const Limit*> banning_;
  PrefixSet exempt_;
  PrefixSet own_;
  std::map<Prefix, BanFile::Removal> removals_;
  BanTotals totals_;
  bool unstored_ = false;
  bool standing_aside_ = false;
};

}  // namespace rlbpf
