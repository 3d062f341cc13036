#pragma once

#include <atomic>
#include <memory>

#include "app/enforcer.hpp"
#include "app/feed_manager.hpp"
#include "app/identity.hpp"
#include "app/options.hpp"
#include "app/persistent_counts.hpp"
#include "app/policy_manager.hpp"
#include "app/ports.hpp"
#include "metrics/exposition.hpp"

namespace rlbpf {

class FleetMember;

// The daemon's parts, wired together. Those that the options do not ask for are null.
class Gateway {
 public:
  // Opens every part and puts the policy in force, but listens nowhere yet.
  static Result<std::unique_ptr<Gateway>> open(const RunOptions& options, EventLoop& loop,
                                               const std::vector<Port>& ports, Descriptor pin_lock,
                                               Descriptor old_counts);
  ~Gateway();

  Readings readings() const;
  // What the options leave undone.
  std::vector<std::string> setup_notices() const;
  // Everything asked for is attached and listening.
  bool is_ready() const;

  const RunOptions& options;
  const Identity identity;
  const Nanos started_at = steady_now();
  std::atomic<bool> serving{false};  // started, and neither stopping nor handing over
  std::atomic<bool> handing_over{false};
  std::vector<std::pair<std::string, Endpoint>> listeners;  // by kind

  KeyTable keys;
  PersistentCounts counts{keys, options.state_folder};  // outlives all that counts
  Resolver resolver;
  std::unique_ptr<PacketLimiter> kernel;
  std::unique_ptr<Fleet> fleet;
  ProxyServices services;
  std::unique_ptr<Server> proxy;
  std::unique_ptr<Server> admin;
  std::unique_ptr<BanManager> bans;
  std::unique_ptr<Enforcer> enforcer;
  FeedManager feeds{options.state_folder};
  PolicyManager policies;
  std::unique_ptr<FleetMember> member;

 private:
  Gateway(const RunOptions& options, EventLoop& loop);
  Result<> open_fleet();
  void open_bans(const std::vector<Port>& ports);
  void convict(Address client, const std::string& limit_name, bool pretend);
  void answer_admin(const Request& request, Answer& answer) const;
};

}  // namespace rlbpf
