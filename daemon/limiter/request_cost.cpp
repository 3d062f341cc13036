#include "limiter/request_cost.hpp"

#include "policy/bounds.hpp"

namespace rlbpf {

std::optional<std::int64_t> parse_cost(std::string_view text) {
  text = trim(text);
  if (text.empty() || !std::ranges::all_of(text, is_digit)) return std::nullopt;
  return std::min(parse_number<std::int64_t>(text).value_or(bounds::kCost), bounds::kCost);
}

std::optional<std::int64_t> cost_on_arrival(const Cost& cost, const Request& request) {
  std::int64_t amount = cost.amount;
  if (cost.source == Cost::Source::request_bytes)
    return std::max<std::int64_t>(amount,
                                  std::min<std::uint64_t>(request.body.length.value_or(0), bounds::kCost));
  if (cost.source != Cost::Source::header) return amount;
  // Backends disagree on which of several headers counts.
  for (const Header& header : request.headers) {
    if (!header.is(cost.names.front())) continue;
    const std::optional<std::int64_t> stated = parse_cost(header.value);
    if (!stated) return std::nullopt;
    amount = std::max(amount, *stated);
  }
  return amount;
}

}  // namespace rlbpf
