#include "limiter/settlement.hpp"

#include <algorithm>

#include "policy/bounds.hpp"

namespace rlbpf {

void Settlement::begin(std::span<const Charge> charges) {
  readers_.clear();
  request_bytes_ = status_ = 0;
  has_reached_backend_ = has_response_ = is_closed_ = false;
  for (const Charge& charge : charges) {
    const Cost* cost = &charge.cost_rule();
    if (cost->is_from_response() &&
        std::ranges::none_of(readers_, [&](const auto& each) { return each.first == cost; }))
      readers_.emplace_back(cost, ResponseCost::make(*cost));
  }
}

bool Settlement::reads_content(std::span<const Charge> charges) {
  return std::ranges::any_of(charges, [](const Charge& charge) {
    return charge.limit->has_costs && charge.cost_rule().source == Cost::Source::response_json;
  });
}

void Settlement::note_head(int status, std::span<const Header> headers) {
  status_ = status;
  has_response_ = true;
  for (const auto& [cost, reader] : readers_) reader->read_head(headers);
}

void Settlement::note_body(std::string_view bytes) {
  for (const auto& [cost, reader] : readers_) reader->read_body(bytes);
}

void Settlement::note_end(std::span<const Header> trailers) {
  for (const auto& [cost, reader] : readers_) reader->read_end(trailers);
}

// A client can bring about a 400 or a 408 after the backend has acted, so those say nothing of the outcome.
void Settlement::note_own_error(int status) {
  if (status >= 500 || !has_reached_backend_) status_ = status;
}

bool Settlement::wants_rest() const {
  return std::ranges::any_of(readers_, [](const auto& each) { return each.second->wants_rest(); });
}

// A request whose client leaves before the answer is charged, or leaving would make a password guess free.
// Limits that reserve nothing are excepted: they count requests that honest browsers often abandon.
bool Settlement::is_free(const CountedStatuses& counted) const {
  if (status_ != 0) return !counted.contains(status_);
  return counted.spares_success() && (!has_reached_backend_ || !counted.reserves);
}

std::optional<std::int64_t> Settlement::cost_of(const Charge& charge) const {
  if (const auto& counted = charge.limit->limit->counted) {
    if (status_ == 0 && !is_closed_) return std::nullopt;
    if (is_free(*counted)) return 0;
  }
  const Cost& cost = charge.cost_rule();
  if (cost.is_from_response()) return cost_from_response(charge);
  if (cost.source != Cost::Source::request_bytes) return charge.cost;
  return is_closed_ ? std::optional(std::clamp(request_bytes_, charge.cost, bounds::kCost)) : std::nullopt;
}

std::optional<std::int64_t> Settlement::cost_from_response(const Charge& charge) const {
  if (!has_response_) {
    if (!is_closed_) return std::nullopt;
    return status_ >= 500 && !has_reached_backend_ ? 0 : charge.cost;
  }
  const ResponseCost& reader =
      *std::ranges::find(readers_, &charge.cost_rule(), [](const auto& each) { return each.first; })->second;
  return is_closed_ || reader.is_final() ? std::optional(reader.total()) : std::nullopt;
}

}  // namespace rlbpf
