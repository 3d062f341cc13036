#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "limiter/client_address.hpp"
#include "limiter/key_table.hpp"
#include "limiter/router.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

struct LimitCounters {
  std::atomic<std::uint64_t> allowed{0};
  std::atomic<std::uint64_t> limited{0};
  std::atomic<std::uint64_t> detected{0};
  std::atomic<std::uint64_t> shadowed{0};
};

struct CompiledLimit {
  const Limit* limit = nullptr;
  std::uint64_t identity = 0;  // of name, key and algorithm: while these stay, so do the counts
  std::vector<Meter> meters;
  std::vector<std::vector<Meter>> meters_by_plan;  // of its keys file
  std::shared_ptr<LimitCounters> counters;
};

// A policy made ready for deciding requests. It never changes, so threads share it freely.
class Ruleset {
 public:
  // Metrics carry on from `previous`, if there is one.
  Ruleset(std::shared_ptr<const Policy> policy, const KeyTable& table, Nanos applied_at,
          const Ruleset* previous = nullptr);

  const Policy& policy() const { return *policy_; }
  const Router& router() const { return router_; }
  const ClientFinder& clients() const { return clients_; }
  const std::vector<CompiledLimit>& limits() const { return limits_; }
  Access access(Address address) const { return static_cast<Access>(access_.find(address)); }
  Nanos applied_at() const { return applied_at_; }

 private:
  std::shared_ptr<const Policy> policy_;
  Router router_;
  ClientFinder clients_;
  PrefixTable access_;
  std::vector<CompiledLimit> limits_;
  Nanos applied_at_;
};

}  // namespace rlbpf
