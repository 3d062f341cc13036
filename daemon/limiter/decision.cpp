#include "limiter/decision.hpp"

#include <algorithm>

#include "limiter/strikes.hpp"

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
  plan_.banned_for = std::max(plan_.banned_for, add_strikes(transaction_, table_, ruleset_->policy(),
                                                            plan_.client.address, now, convict));
}

}  // namespace rlbpf
