#pragma once

#include <forward_list>
#include <vector>

#include "limiter/ban_list.hpp"
#include "limiter/charge.hpp"

namespace rlbpf {

// A limit of one of a request's routes that does not apply, by its `when` or its `unless`.
struct WaivedLimit {
  const CompiledLimit* limit = nullptr;
  const Route* route = nullptr;
  bool by_unless = false;
};

// What a policy asks of one request.
struct Plan {
  Client client;
  MatchedRoutes routes;
  std::vector<Charge> charges;
  std::vector<WaivedLimit> waived;
  std::forward_list<RouteTerms> mixed_terms;  // of the charges that several routes set terms for
  Verdict verdict = Verdict::pass;            // whatever the charges come to
  Verdict overlooked = Verdict::pass;         // what a mode other than block let pass
  const Route* guard = nullptr;               // the route whose jwt refused the token
  const Reply* reply = nullptr;               // the answer if it passes, where that is not the backend's
  Nanos banned_for = 0;
  bool needs_body = false;  // if set, ignore the other fields: read the body, and plan again
};

// Finds an HTTP request's client, routes and keys, and changes nothing but `out`, which then points into
// `ruleset` and not into `request`. `bans` may be null.
void plan_request(const Ruleset& ruleset, const BanList* bans, const Request& request, Instant now,
                  Plan& out);

}  // namespace rlbpf
