#pragma once

#include <array>
#include <span>
#include <string_view>

#include "limiter/ruleset.hpp"

namespace rlbpf {

enum class Verdict {
  pass,
  limited,
  denied,  // the address is on the deny list
  banned,
  bad_key,      // the key is missing or unknown, and the limit rejects that
  bad_token,    // a route's jwt check failed
  ambiguous,    // too many values for one key, or too many readings of the path or method
  unavailable,  // fail_close, with the shared store down
  too_large,    // the key is in a body that is too large to read
  bad_cost,     // the header that states the cost holds no whole number
};

constexpr std::array<std::string_view, 10> kVerdictNames{"pass",      "limited",   "denied",    "banned",
                                                         "bad_key",   "bad_token", "ambiguous", "unavailable",
                                                         "too_large", "bad_cost"};

// How a limit applies on one route.
struct Terms {
  const CompiledLimit* limit = nullptr;
  const Route* route = nullptr;
  Mode mode = Mode::block;
  FailMode fail_mode = FailMode::local;
  std::int64_t cost = 1;  // what is taken before the request passes
  const RouteTerms* route_terms = nullptr;

  const Cost& cost_rule() const {
    return route_terms != nullptr && route_terms->cost ? *route_terms->cost : limit->limit->cost;
  }
  Nanos wait() const {
    return route_terms != nullptr && route_terms->wait ? *route_terms->wait : limit->limit->wait;
  }
};

// What a request owes one limit under one key. A planner makes charges, and a transaction collects them.
struct Charge : Terms {
  Charge(const Terms& terms, std::span<const Meter> windows, Verdict objection = Verdict::pass)
      : Terms(terms), rejection(objection), meters(windows) {}

  Verdict rejection;  // if the limit turns the request away with no key to count
  std::span<const Meter> meters;
  Key key;
};

}  // namespace rlbpf
