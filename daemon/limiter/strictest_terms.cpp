#include "limiter/strictest_terms.hpp"

#include <algorithm>
#include <tuple>
#include <utility>

namespace rlbpf {
namespace {

FailMode stricter(FailMode left, FailMode right) {
  if (left == FailMode::close || right == FailMode::close) return FailMode::close;
  return left == right ? left : FailMode::local;
}

// A cost from the response has no bound, so it counts as the higher.
bool costs_more(const Terms& left, const Terms& right) {
  return std::pair(left.cost_rule().is_from_response(), left.cost) >
         std::pair(right.cost_rule().is_from_response(), right.cost);
}

// A capacity that could never hold the cost would refuse what each route alone admits, so it comes last.
auto room_in(const Meter& meter, Nanos wait, std::int64_t cost) {
  return std::tuple(meter.capacity < cost, meter.capacity - meter.queue, wait);
}

}  // namespace

void tighten(Charge& charge, const Terms& terms, std::forward_list<RouteTerms>& mixed) {
  charge.fail_mode = stricter(charge.fail_mode, terms.fail_mode);
  if (charge.meters.empty() || charge.route_terms == terms.route_terms) return;
  const auto set_by = [](const Terms& each) {
    return each.route_terms != nullptr ? *each.route_terms : RouteTerms();
  };
  RouteTerms strictest = set_by(charge);
  const RouteTerms further = set_by(terms);
  if (costs_more(terms, charge)) strictest.cost = further.cost;
  charge.cost = std::max(charge.cost, terms.cost);
  if (!terms.limit->limit->keys) {
    const std::vector<Meter>& meters = terms.limit->meters_on(terms.route_terms);
    if (room_in(meters.front(), terms.wait(), charge.cost) <
        room_in(charge.meters.front(), charge.wait(), charge.cost)) {
      charge.meters = meters;
      strictest.capacity = further.capacity;
      strictest.wait = further.wait;
    }
  } else if (strictest.cost.value_or(terms.limit->limit->cost).is_from_response()) {
    // A key's own plan may be smaller than the reserve.
    for (const Meter& meter : charge.meters) charge.cost = std::min(charge.cost, meter.capacity);
  }
  charge.route_terms = &mixed.emplace_front(std::move(strictest));
}

}  // namespace rlbpf
