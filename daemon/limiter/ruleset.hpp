#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <vector>

#include "limiter/client_address.hpp"
#include "limiter/key_table.hpp"
#include "limiter/keys.hpp"
#include "limiter/route_finder.hpp"
#include "limiter/shared_store.hpp"
#include "policy/key_directory.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

class Conditions;

struct LimitCounters {
  std::atomic<std::uint64_t> allowed{0};
  std::atomic<std::uint64_t> limited{0};
  std::atomic<std::uint64_t> detected{0};
  std::atomic<std::uint64_t> shadowed{0};
  std::atomic<std::uint64_t> delayed{0};
  std::atomic<std::uint64_t> cost{0};     // as settled; only where the limit or a route has `cost` or `count`
  std::atomic<std::uint64_t> refunds{0};  // requests that got some of their reserve back
};

// One of the policy's limits, with its meters and its counters for metrics.
struct CompiledLimit {
  const Limit* limit = nullptr;
  std::uint64_t identity = 0;  // of name, key and algorithm: while these stay, so do the counts
  std::vector<Meter> meters;
  std::vector<std::vector<Meter>> meters_by_plan;                   // of its keys file
  std::map<const RouteTerms*, std::vector<Meter>> meters_by_route;  // where a route changes them
  std::shared_ptr<LimitCounters> counters;
  bool has_costs = false;                        // a request may cost other than 1
  std::shared_ptr<const Conditions> conditions;  // null without `when` and `unless`

  // `terms` may be null.
  const std::vector<Meter>& meters_on(const RouteTerms* terms) const {
    const auto found = terms == nullptr ? meters_by_route.end() : meters_by_route.find(terms);
    return found == meters_by_route.end() ? meters : found->second;
  }
  // `entry` is the key's in the keys file, if any. The key takes its id.
  const std::vector<Meter>& meters_for(Key& key, const KeyDirectory::Entry* entry) const;
  SharedKey counter(std::uint64_t key_hash, const Meter& meter) const {
    return {KeyTable::fingerprint(identity, key_hash, meter), meter, limit->sync};
  }
  std::string shared_name(const Key& key) const { return limit->name + ":" + key.label(); }
};

// A policy made ready for deciding requests. It never changes, so threads share it freely.
class Ruleset {
 public:
  // Metrics carry on from `previous`, if there is one.
  Ruleset(std::shared_ptr<const Policy> policy, const KeyTable& table, Nanos applied_at,
          const Ruleset* previous = nullptr);

  const Policy& policy() const { return *policy_; }
  const RouteFinder& routes() const { return routes_; }
  const ClientFinder& clients() const { return clients_; }
  const std::vector<CompiledLimit>& limits() const { return limits_; }
  // A NAT64 client is listed by its IPv4 address, or else by the one that it arrives from.
  Access access(Address address) const {
    const std::uint32_t as_v4 = address.is_nat64() ? access_.find(address.without_nat64()) : 0;
    return static_cast<Access>(as_v4 != 0 ? as_v4 : access_.find(address));
  }
  // The strictest mode of any limit or jwt on any route.
  Mode strictest_mode() const { return strictest_mode_; }
  bool reads_scheme() const { return reads_scheme_; }
  // The headers that keys, routes and conditions read, where their names have more than letters and digits.
  std::span<const std::string> headers_read() const { return headers_read_; }
  // One of each kind of method that routes and conditions tell from POST. Empty if they test none.
  std::span<const std::string> methods_read() const { return methods_read_; }
  Nanos applied_at() const { return applied_at_; }

 private:
  std::shared_ptr<const Policy> policy_;
  RouteFinder routes_;
  ClientFinder clients_;
  PrefixTable access_;
  std::vector<std::string> headers_read_;
  std::vector<std::string> methods_read_;
  std::vector<CompiledLimit> limits_;
  Mode strictest_mode_;
  bool reads_scheme_;
  Nanos applied_at_;
};

}  // namespace rlbpf
