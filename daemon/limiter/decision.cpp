#include "limiter/decision.hpp"

#include <algorithm>

namespace rlbpf {

void Decision::begin(const Ruleset& ruleset, const Request& request, Instant now) {
  release();
  ruleset_ = &ruleset;
  plan_request(ruleset, bans_, request, now, plan_);
  transaction_.seat().client = ruleset.policy().client_of(plan_.client.address);
  transaction_.begin(plan_.charges);
}

Verdict Decision::verdict() const {
  const Step* refusal = transaction_.refusal();
  return plan_.verdict != Verdict::pass || refusal == nullptr ? plan_.verdict : refusal->objection;
}

const ResponseStyle& Decision::style(const Step* step) const {
  const Route* route = step != nullptr          ? step->charge->route
                       : plan_.guard != nullptr ? plan_.guard
                                                : plan_.routes.own;
  return route != nullptr ? *route->response : *ruleset_->policy().response;
}

// An address that the client could choose would let it have anyone banned.
void Decision::count_strikes(Instant now, const Convict& convict) {
  if (plan_.client.source == Client::Source::claimed) return;
  const Address address = plan_.client.address.without_nat64();
  const Limit* struck = nullptr;
  for (const Step& step : transaction_.steps()) {
    const Limit& limit = step.limit();
    if (step.objection != Verdict::limited || !limit.ban || step.met_reserves ||
        std::exchange(struck, &limit) == &limit)
      continue;
    const Meter strikes{.algorithm = Algorithm::sliding_window,
                        .capacity = limit.ban->after,
                        .period = limit.ban->within,
                        .identity = -1};
    const Key client{.address = ruleset_->policy().client_of(address)};
    const Fingerprint key = KeyTable::fingerprint(step.charge->limit->identity, client.hash(table_), strikes);
    if (SharedStore* store = transaction_.store())
      store->add_strike({limit, address, client.address, step.enforced()});
    if (table_.charge(key, strikes, now).count < strikes.capacity) continue;
    table_.erase(key);
    plan_.banned_for = std::max(plan_.banned_for, convict(address, limit, !step.enforced(), now.steady));
  }
}

}  // namespace rlbpf
