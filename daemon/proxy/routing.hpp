#pragma once

#include <memory>
#include <vector>

#include "limiter/ruleset.hpp"
#include "proxy/backend.hpp"

namespace rlbpf {

// The ruleset and the backends' addresses. An apply, or a name that resolves differently, makes a new one.
struct ConfigSnapshot {
  std::shared_ptr<const Ruleset> ruleset;
  std::vector<BackendUrl> default_upstream;
  HostAddresses addresses;
};

// A snapshot with one worker's backends. Requests in flight keep theirs alive.
class Routing {
 public:
  Routing(const ConfigSnapshot& snapshot, BackendGroup::Known& known) : ruleset_(snapshot.ruleset) {
    std::map<std::vector<BackendUrl>, BackendGroup*> made;
    const auto group_of = [&](const std::vector<BackendUrl>& urls) {
      BackendGroup*& group = made[urls];
      if (group == nullptr)
        group = groups_.emplace_back(std::make_unique<BackendGroup>(urls, snapshot.addresses, known)).get();
      return group;
    };
    BackendGroup* const fallback = group_of(snapshot.default_upstream);
    for (const Route& route : ruleset_->policy().routes)
      by_route_.push_back(route.upstream.empty() ? fallback : group_of(route.upstream));
  }

  const Ruleset& ruleset() const { return *ruleset_; }
  BackendGroup& backends_of(const Route* route) const {
    return route == nullptr ? *groups_.front() : *by_route_[route - ruleset_->policy().routes.data()];
  }

 private:
  std::shared_ptr<const Ruleset> ruleset_;
  std::vector<std::unique_ptr<BackendGroup>> groups_;
  std::vector<BackendGroup*> by_route_;
};

}  // namespace rlbpf
