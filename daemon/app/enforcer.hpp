#pragma once

#include <functional>
#include <memory>
#include <mutex>

#include "app/ban_manager.hpp"
#include "app/deny_gaps.hpp"
#include "app/options.hpp"
#include "base/atomic_pointer.hpp"
#include "kernel/rule_interfaces.hpp"
#include "limiter/ruleset.hpp"
#include "net/resolver.hpp"
#include "proxy/server.hpp"

namespace rlbpf {

// Puts a policy in force in the kernel and the proxy: in both or in neither. Safe from any thread.
class Enforcer {
 public:
  // `kernel` and `proxy` may be null.
  Enforcer(const RunOptions& options, const KeyTable& keys, Resolver& resolver, PacketLimiter* kernel,
           Server* proxy, BanManager& bans)
      : options_(options), keys_(keys), resolver_(resolver), kernel_(kernel), proxy_(proxy), bans_(bans) {}

  // Calls `commit` once the kernel has accepted the policy, and switches only if that succeeds.
  Result<> enforce(const std::shared_ptr<Policy>& policy, const std::function<Result<>()>& commit);
  // Call it when a name resolves differently.
  void follow_addresses() { refresh(false); }
  // Call it often: it moves the deny list's gaps when the host's networks, resolvers or DHCP server change,
  // and follows the interfaces that packet rules name.
  void follow_host();
  // Of packet rules that name an interface where they cannot apply, and limits that a check cannot keep.
  std::vector<std::string> notices() const;
  // Puts this daemon's programs back, after another may have replaced them.
  void reclaim_kernel() { refresh(true); }
  std::shared_ptr<const Ruleset> ruleset() const { return ruleset_.load(); }

 private:
  // The daemon's own peers, which the kernel never limits.
  std::vector<Prefix> exempt_addresses(const Policy& policy) const;
  void deploy() const;
  Result<> load_kernel(const Policy& policy, std::vector<Prefix> exempt,
                       const std::function<Result<>()>& commit = {});
  void follow_networks();
  void follow_devices();
  void log_new_notices(std::vector<std::string> found);
  void refresh(bool reload_kernel);

  const RunOptions& options_;
  const KeyTable& keys_;
  Resolver& resolver_;
  PacketLimiter* const kernel_;
  Server* const proxy_;
  BanManager& bans_;

  std::mutex mutex_;
  std::vector<Prefix> exempt_;
  std::shared_ptr<const Policy> written_;  // the ruleset's policy, before `gaps_` were cut into it
  std::vector<HostNetwork> host_;
  std::vector<DenyGap> gaps_;
  RulesByDevice devices_;  // as the kernel has them
  std::vector<std::string> logged_notices_;
  AtomicPointer<const Ruleset> ruleset_;
};

}  // namespace rlbpf
