#include "app/check_notices.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "control/wording.hpp"

namespace rlbpf {
namespace {

std::vector<std::string> gaps_in_checks(const Limit& limit, const Cost& cost) {
  std::vector<std::string> gaps;
  if (limit.algorithm == Algorithm::concurrency)
    gaps.emplace_back("holds no place, as a check never learns when its request ends");
  if (limit.counted)
    gaps.push_back(fmt::format("takes every status for 200, so it counts {}",
                               limit.counted->spares_success() ? "no request that passes" : "every request"));
  if (cost.is_from_response() || cost.source == Cost::Source::request_bytes)
    gaps.push_back(fmt::format("cannot read {}, so a request costs its reserve of {}",
                               join(describe_sources(cost), " + "), cost.amount));
  for (const KeyPart& part : limit.key) {
    if (part.is_in_body())
      gaps.push_back(
          fmt::format("sees no body, so {} is missing and missing_key decides", printable(part.to_string())));
  }
  return gaps;
}

}  // namespace

std::vector<std::string> check_notices(const Policy& policy) {
  std::vector<std::string> notices;
  for (const Route& route : policy.routes) {
    for (std::size_t i = 0; i < route.limits.size(); ++i) {
      const Limit& limit = policy.limits[route.limits[i]];
      if (policy.mode_of(route, limit) == Mode::off) continue;
      const Cost& cost = !route.terms.empty() && route.terms[i].cost ? *route.terms[i].cost : limit.cost;
      for (const std::string& gap : gaps_in_checks(limit, cost)) {
        std::string notice = fmt::format("under --check-listen the limit '{}' {}", limit.name, gap);
        if (std::ranges::count(notices, notice) == 0) notices.push_back(std::move(notice));
      }
    }
  }
  return notices;
}

}  // namespace rlbpf
