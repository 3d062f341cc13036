#include "limiter/strikes.hpp"

#include <algorithm>

namespace rlbpf {

Nanos add_strikes(const Transaction& transaction, KeyTable& table, const Policy& policy, Address address,
                  Instant now, const Decision::Convict& convict) {
  address = address.without_nat64();
  Nanos longest = 0;
  const Limit* struck = nullptr;
  for (const Step& step : transaction.steps()) {
    const Limit& limit = step.limit();
    if (step.objection != Verdict::limited || !limit.ban || step.met_reserves ||
        std::exchange(struck, &limit) == &limit)
      continue;
    const Meter strikes{.algorithm = Algorithm::sliding_window,
                        .capacity = limit.ban->after,
                        .period = limit.ban->within,
                        .identity = -1};
    const Key client{.address = policy.client_of(address)};
    const Fingerprint key = KeyTable::fingerprint(step.charge->limit->identity, client.hash(table), strikes);
    if (SharedStore* store = transaction.store())
      store->add_strike({limit, address, client.address, step.enforced()});
    if (table.charge(key, strikes, now).count < strikes.capacity) continue;
    table.erase(key);
    longest = std::max(longest, convict(address, limit, !step.enforced(), now.steady));
  }
  return longest;
}

}  // namespace rlbpf
