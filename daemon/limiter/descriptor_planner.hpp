#pragma once

#include <vector>

#include "limiter/ban_list.hpp"
#include "limiter/charge.hpp"
#include "limiter/descriptor_call.hpp"

namespace rlbpf {

// What a policy asks of one call of the rate limit service.
struct DescriptorPlan {
  // Charges that pass or fail together: all of a route's, or the one of a descriptor in an Envoy file.
  struct Group {
    std::size_t first = 0;
    std::size_t count = 0;
  };

  std::optional<Address> client;
  Verdict verdict = Verdict::pass;  // whatever the charges come to
  std::vector<Charge> charges;
  std::vector<std::size_t> descriptor_of;  // each charge
  std::vector<Group> groups;
  std::vector<Charge> refunds;               // for negative hits
  std::vector<Meter> overrides;              // which charges view
  std::vector<DescriptorStatus> statuses;    // for each descriptor, as far as they are known without a count
  std::vector<const DescriptorRule*> rules;  // the same; null where none holds
  std::vector<bool> is_negative;             // the same
};

// Changes nothing but `out`, which then points into `ruleset` and not into `call`. `bans` may be null.
void plan_call(const Ruleset& ruleset, const BanList* bans, const DescriptorCall& call, Instant now,
               DescriptorPlan& out);

}  // namespace rlbpf
