#include <cmath>

#include "base/timestamp.hpp"
#include "base/units.hpp"
#include "fuzz/target.hpp"

void rlbpf::fuzz(std::string_view input) {
  const auto is_sane = [](double value) { return std::isfinite(value) && value >= 0; };
  if (const auto rate = parse_rate(input)) require(is_sane(rate->count) && rate->period > 0);
  require(parse_duration(input).value_or(0) >= 0 && is_sane(parse_size(input).value_or(0)) &&
          is_sane(parse_bandwidth(input).value_or(0)));
  if (const auto count = parse_count(input)) require(parse_count(std::to_string(*count)) == *count);
  parse_timestamp(input);
  parse_log_time(input);
}
