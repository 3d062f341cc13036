#include "control/wording.hpp"

#include <cmath>

#include "base/text.hpp"
#include "control/messages.hpp"

namespace rlbpf {

std::string describe_meter(const Meter& meter) {
  if (meter.algorithm == Algorithm::concurrency) return fmt::format("{} in flight", meter.capacity);
  if (meter.calendar != nullptr)
    return fmt::format("{}/{} in {}", meter.capacity,
                       meter.period == kWeek ? "week" : period_label(meter.period), meter.calendar->zone());
  if (meter.algorithm != Algorithm::token_bucket)
    return Rate{static_cast<double>(meter.capacity), meter.period}.to_string();
  // The interval is cut to whole nanoseconds.
  const double count = static_cast<double>(meter.period) / static_cast<double>(meter.interval);
  return fmt::format(
      "{}, burst {}",
      Rate{count < 1000 ? std::round(count * 1000) / 1000 : std::floor(count), meter.period}.to_string(),
      meter.capacity - meter.queue);
}

std::string describe_route(const Route& route) {
  return as_utf8(fmt::format("{} at {}", route.origin.field.empty() ? "spec.exclude" : route.origin.field,
                             route.origin.to_string()));
}

std::vector<std::string> describe_sources(const Cost& cost) {
  if (cost.source == Cost::Source::fixed) return {};
  const std::string kind(name_of(cost.source, Cost::kSourceNames));
  if (cost.names.empty()) return {kind};
  std::vector<std::string> sources;
  sources.reserve(cost.names.size());
  for (const std::string& name : cost.names) sources.push_back(kind + ":" + printable(name));
  return sources;
}

std::vector<std::string> describe_statuses(const CountedStatuses& counted) {
  constexpr int kFirst = 100;
  constexpr int kLast = 599;
  std::vector<std::string> ranges;
  for (int status = kFirst; status <= kLast; ++status) {
    if (!counted.contains(status)) continue;
    const int first = status;
    while (status < kLast && counted.contains(status + 1)) ++status;
    ranges.push_back(first == status ? std::to_string(first) : fmt::format("{}-{}", first, status));
  }
  return ranges;
}

}  // namespace rlbpf
