#include "replay/demand.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace rlbpf {

void Demand::add(Fingerprint key, Nanos time, std::int64_t reserve, std::int64_t cost) {
  if (!is_in_sample(key)) return;
  History& history = keys_[key];
  if (meter_.algorithm == Algorithm::token_bucket) {
    add_to_bucket(history, time, reserve);
  } else {
    add_to_window(
        history, meter_.algorithm == Algorithm::fixed_window ? meter_.start_of(meter_.window_at(time)) : time,
        reserve);
  }
  history.spent = std::min(history.spent + cost, std::numeric_limits<std::int64_t>::max() / 2);
  if (2 * history.first > history.points.size())
    history.points.erase(history.points.begin(), history.points.begin() + std::exchange(history.first, 0));
  if (keys_.size() <= kMostKeys) return;
  ++sample_bits_;
  absl::erase_if(keys_, [&](const auto& entry) { return !is_in_sample(entry.first); });
}

void Demand::add_to_window(History& history, Nanos time, std::int64_t reserve) const {
  if (std::exchange(history.latest.time, time) != time) history.points.push_back({time, history.spent});
  // A calendar's windows differ in length, so all of an earlier one goes.
  const Nanos expired = time - (meter_.algorithm == Algorithm::fixed_window ? 1 : meter_.period);
  while (history.points[history.first].time <= expired) ++history.first;
  history.need.count =
      std::max(history.need.count,
               static_cast<double>(history.spent + reserve - history.points[history.first].before));
}

// The rate must be at least (spent - burst) / time over every stretch. The steepest stretch starts on
// the lower convex hull of the points, and as the rate only rises, the hull's flat start never matters again.
void Demand::add_to_bucket(History& history, Nanos time, std::int64_t reserve) const {
  const auto slope = [](Point from, Point to) {
    return static_cast<double>(to.before - from.before) / static_cast<double>(to.time - from.time);
  };
  auto& points = history.points;
  if (history.latest.time != time) {
    const Point point = history.latest;
    if (point.time >= 0) {
      while (points.size() > history.first + 1 &&
             slope(points[points.size() - 2], points.back()) >= slope(points.back(), point))
        points.pop_back();
      points.push_back(point);
    }
    history.latest = {time, history.spent};
  }
  history.need.burst = std::max(history.need.burst, history.spent + reserve - history.latest.before);
  const Point owed{time, history.spent + reserve - meter_.capacity};
  const auto period = static_cast<double>(meter_.period);
  for (; history.first < points.size(); ++history.first) {
    history.need.count = std::max(history.need.count, slope(points[history.first], owed) * period);
    if (history.first + 1 == points.size() ||
        slope(points[history.first], points[history.first + 1]) * period > history.need.count)
      break;
  }
}

Demand::Need Demand::sparing(double share) const {
  if (keys_.empty()) return {};
  std::vector<double> counts;
  std::vector<std::int64_t> bursts;
  for (const auto& [key, history] : keys_) {
    counts.push_back(history.need.burst > meter_.capacity ? std::numeric_limits<double>::infinity()
                                                          : history.need.count);
    bursts.push_back(history.need.burst);
  }
  const auto place =
      static_cast<std::ptrdiff_t>(std::ceil(share * static_cast<double>(keys_.size()) - 1e-9)) - 1;
  std::ranges::nth_element(counts, counts.begin() + place);
  std::ranges::nth_element(bursts, bursts.begin() + place);
  return {std::isinf(counts[place]) ? 0 : counts[place], std::max(bursts[place], meter_.capacity)};
}

}  // namespace rlbpf
