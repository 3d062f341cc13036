#include "app/enforcer.hpp"

#include <algorithm>

#include "app/check_notices.hpp"
#include "base/log.hpp"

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
  const Result<> switched =
      kernel_ != nullptr ? load_kernel(*narrowed, exempt_addresses(*policy), commit) : commit();
  if (!switched) {
    if (previous) want_upstreams(previous->policy());
    return switched;
  }
  written_ = policy;
  host_ = std::move(host);
  gaps_ = std::move(gaps);
  ruleset_ = std::make_shared<const Ruleset>(narrowed, keys_, steady_now(), previous.get());
  deploy();
  // The daemon logs all its notices when it starts.
  if (!previous) logged_notices_ = notices();
  log_new_notices(notices());
  return {};
}

void Enforcer::deploy() const {
  bans_.follow_policy(ruleset(), exempt_addresses(ruleset()->policy()));
  if (proxy_ != nullptr) proxy_->deploy({ruleset(), options_.upstream, resolver_.addresses()});
}

Result<> Enforcer::load_kernel(const Policy& policy, std::vector<Prefix> exempt,
                               const std::function<Result<>()>& commit) {
  // Before the image is compiled, so that follow_devices() notices a device that changes meanwhile.
  auto devices = find_rule_devices(policy);
  RLBPF_CHECK(devices);
  auto program = kernel_->prepare(policy, exempt);
  RLBPF_CHECK(program);
  if (commit) RLBPF_CHECK(commit());
  RLBPF_CHECK(kernel_->activate(std::move(*program)));
  exempt_ = std::move(exempt);
  devices_ = std::move(*devices);
  return {};
}

std::vector<std::string> Enforcer::notices() const {
  const std::shared_ptr<const Ruleset> current = ruleset();
  if (!current) return {};
  std::vector<std::string> found;
  if (kernel_ != nullptr) found = rule_interface_notices(current->policy(), kernel_->status());
  if (!options_.check_listen.empty())
    std::ranges::move(check_notices(current->policy()), std::back_inserter(found));
  return found;
}

void Enforcer::follow_host() {
  // An apply that is under way looks at the host itself.
  const std::unique_lock lock(mutex_, std::try_to_lock);
  if (!lock || !written_) return;
  if (!written_->deny.empty()) follow_networks();
  if (kernel_ != nullptr) follow_devices();
}

void Enforcer::follow_devices() {
  const std::shared_ptr<const Ruleset> current = ruleset();
  std::vector<std::string> found = notices();
  if (find_rule_devices(current->policy()) != devices_) {
    if (const Result<> loaded = load_kernel(current->policy(), exempt_)) {
      log::info("the packet rules follow a change of their interfaces");
    } else {
      found.push_back("cannot fit the packet rules to their interfaces: " + loaded.error() +
                      "; trying again");
    }
  }
  log_new_notices(std::move(found));
}

void Enforcer::log_new_notices(std::vector<std::string> found) {
  for (const std::string& notice : found) {
    if (std::ranges::count(logged_notices_, notice) == 0) log::warning("{}", notice);
  }
  logged_notices_ = std::move(found);
}

void Enforcer::follow_networks() {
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
