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

  std::vector<HostNetwork> host = policy->deny.empty() ? host_ : find_host_networks(host_);
  std::vector<DenyGap> gaps = find_deny_gaps(*policy, host);
  const std::shared_ptr<const Policy> narrowed = with_deny_gaps(policy, gaps);
  const std::vector<Prefix> exempt = exempt_addresses(*policy);
  const Result<> switched = [&]() -> Result<> {
    if (kernel_ == nullptr) return commit();
    auto program = kernel_->prepare(*narrowed, exempt);
    RLBPF_CHECK(program);
    RLBPF_CHECK(commit());
    return kernel_->activate(std::move(*program));
  }();
  if (!switched) {
    if (previous) want_upstreams(previous->policy());
    return switched;
  }
  exempt_ = exempt;
  written_ = policy;
  host_ = std::move(host);
  gaps_ = std::move(gaps);
  ruleset_ = std::make_shared<const Ruleset>(narrowed, keys_, steady_now(), previous.get());
  deploy();
  return {};
}

void Enforcer::deploy() const {
  bans_.follow_policy(ruleset(), exempt_addresses(ruleset()->policy()));
  if (proxy_ != nullptr) proxy_->deploy({ruleset(), options_.upstream, resolver_.addresses()});
}

Result<> Enforcer::load_kernel(const Policy& policy, std::vector<Prefix> exempt) {
  auto program = kernel_->prepare(policy, exempt);
  RLBPF_CHECK(program);
  RLBPF_CHECK(kernel_->activate(std::move(*program)));
  exempt_ = std::move(exempt);
  return {};
}

void Enforcer::follow_host() {
  // An apply that is under way looks at the host itself.
  const std::unique_lock lock(mutex_, std::try_to_lock);
  if (!lock || !written_ || written_->deny.empty()) return;
  std::vector<HostNetwork> host = find_host_networks(host_);
  if (host == host_) return;
  if (std::vector<DenyGap> gaps = find_deny_gaps(*written_, host); gaps != gaps_) {
    const std::shared_ptr<const Policy> narrowed = with_deny_gaps(written_, gaps);
    if (const Result<> loaded =
            kernel_ != nullptr ? load_kernel(*narrowed, exempt_addresses(*narrowed)) : Result<>();
        !loaded) {
      log::error("cannot fit the deny list to the host's new addresses: {}; trying again", loaded.error());
      return;
    }
    const std::shared_ptr<const Ruleset> previous = ruleset();
    ruleset_ = std::make_shared<const Ruleset>(narrowed, keys_, previous->applied_at(), previous.get());
    deploy();
    for (const DenyGap& gap : gaps) {
      if (std::ranges::find(gaps_, gap) == gaps_.end()) log::info("deny: {}", gap.to_string());
    }
    gaps_ = std::move(gaps);
  }
  host_ = std::move(host);
}

void Enforcer::refresh(bool reload_kernel) {
  const std::lock_guard lock(mutex_);
  const std::shared_ptr<const Ruleset> current = ruleset();
  if (!current) return;
  std::vector<Prefix> exempt = exempt_addresses(current->policy());
  if (kernel_ != nullptr && (reload_kernel || exempt != exempt_)) {
    if (const Result<> loaded = load_kernel(current->policy(), std::move(exempt)); !loaded)
      log::error("cannot update the kernel programs: {}", loaded.error());
  }
  deploy();
}

}  // namespace rlbpf
