#include "app/enforcer.hpp"

namespace rlbpf {

std::vector<Prefix> Enforcer::exempt_addresses(const Policy& policy) const {
  std::vector<Prefix> exempt = policy.client_ip.trusted_proxies;
  for (const auto& [host, addresses] : resolver_.addresses()) {
    for (const Address address : addresses) exempt.push_back(Prefix::single(address));
  }
  return exempt;
}

Result<> Enforcer::enforce(const std::shared_ptr<Policy>& policy, const std::function<Result<>()>& commit) {
  const std::lock_guard lock(mutex_);
  if (!options_.trusted_proxies.empty()) policy->client_ip.trusted_proxies = options_.trusted_proxies;
  if (options_.trusted_hops) policy->client_ip.trusted_hops = options_.trusted_hops;

  const auto want_upstreams = [&](const Policy& wanted) {
    std::set<std::string> hosts;
    for (const BackendUrl& url : options_.upstream) hosts.insert(url.host);
    for (const Route& route : wanted.routes) {
      for (const BackendUrl& url : route.upstream) hosts.insert(url.host);
    }
    hosts.erase("");  // of a unix socket
    resolver_.want("upstreams", hosts);
  };
  const std::shared_ptr<const Ruleset> previous = ruleset();
  want_upstreams(*policy);

  const std::vector<Prefix> exempt = exempt_addresses(*policy);
  const Result<> switched = [&]() -> Result<> {
    if (kernel_ == nullptr) return commit();
    auto program = kernel_->prepare(*policy, exempt);
    RLBPF_CHECK(program);
    RLBPF_CHECK(commit());
    return kernel_->activate(std::move(*program));
  }();
  if (!switched) {
    if (previous) want_upstreams(previous->policy());
    return switched;
  }
  exempt_ = exempt;
  ruleset_ = std::make_shared<const Ruleset>(policy, keys_, steady_now(), previous.get());
  deploy();
  return {};
}

void Enforcer::deploy() const {
  bans_.follow_policy(ruleset(), exempt_addresses(ruleset()->policy()));
  if (proxy_ != nullptr) proxy_->deploy({ruleset(), options_.upstream, resolver_.addresses()});
}

void Enforcer::refresh(bool reload_kernel) {
  const std::lock_guard lock(mutex_);
  const std::shared_ptr<const Ruleset> current = ruleset();
  if (!current) return;
  std::vector<Prefix> exempt = exempt_addresses(current->policy());
  if (kernel_ != nullptr && (reload_kernel || exempt != exempt_)) {
    auto program = kernel_->prepare(current->policy(), exempt);
    if (const Result<> switched =
            program ? kernel_->activate(std::move(*program)) : Failure(program.error())) {
      exempt_ = std::move(exempt);
    } else {
      log::error("cannot update the kernel programs: {}", switched.error());
    }
  }
  deploy();
}

}  // namespace rlbpf
