#include "base/units.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "base/encoding.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kLongestDuration = 3650 * kDay;

struct TimeUnit {
  Nanos length;
  std::array<std::string_view, 5> names;
};
constexpr std::array<TimeUnit, 6> kTimeUnits{{
    {kMillisecond, {"ms", "msec", "millisecond", "milliseconds"}},
    {kSecond, {"s", "sec", "secs", "second", "seconds"}},
    {kMinute, {"m", "min", "mins", "minute", "minutes"}},
    {kHour, {"h", "hr", "hrs", "hour", "hours"}},
    {kDay, {"d", "day", "days"}},
    {kWeek, {"w", "week", "weeks"}},
}};

std::optional<Nanos> time_unit(std::string_view name) {
  if (name.empty()) return std::nullopt;
  const std::string wanted = lowered(name);
  for (const TimeUnit& unit : kTimeUnits) {
    if (std::ranges::find(unit.names, wanted) != unit.names.end()) return unit.length;
  }
  return std::nullopt;
}

// Months and years differ in length, so they are periods of a rate and never durations.
std::optional<Nanos> rate_unit(std::string_view name) {
  if (equals_ignoring_case(name, "month")) return kMonth;
  return equals_ignoring_case(name, "year") ? kYear : time_unit(name);
}

// Removes the separators of "1,000,000". A comma anywhere else stays, and so fails to parse.
std::string ungrouped(std::string_view text) {
  for (const std::string_view mark : {",", " ", "_", "'", "\xc2\xa0", "\xe2\x80\xaf", "\xe2\x80\x99"}) {
    const std::size_t lead = text.find(mark);
    if (lead == 0 || lead > 3 || text.front() == '0' || text.substr(0, lead).contains('.')) continue;
    std::string digits(text.substr(0, lead));
    std::string_view rest = text.substr(lead);
    while (rest.starts_with(mark) && rest.size() >= mark.size() + 3 &&
           std::ranges::all_of(rest.substr(mark.size(), 3), is_digit)) {
      digits += rest.substr(mark.size(), 3);
      rest.remove_prefix(mark.size() + 3);
    }
    if (digits.size() > lead && (rest.empty() || !is_digit(rest.front()))) return digits.append(rest);
  }
  return std::string(text);
}

// Takes a number that is not negative off the front of `text`.
std::optional<double> take_number(std::string_view& text) {
  double value = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), value);
  if (error != std::errc() || !std::isfinite(value) || std::signbit(value)) return std::nullopt;
  text = trim({end, text.end()});
  return value;
}

// "1.000" is a thousand in much of the world and one in the rest.
bool has_ambiguous_point(std::string_view text) {
  const std::string_view number = text.substr(0, text.find_first_not_of("0123456789."));
  const std::size_t point = number.find('.');
  return point >= 1 && point <= 3 && number.front() != '0' && number.size() == point + 4;
}

Failure ambiguous_point(std::string_view text) {
  return fail(
      "in '{}' the point may mark thousands or decimals; write the number without it, or with other than "
      "three decimals",
      printable(text));
}

}  // namespace

std::string Rate::to_string() const {
  const std::string label = period_label(period);
  return fmt::format("{}/{}", count, is_digit(label.front()) ? label + "s" : label);
}

Result<bool> parse_boolean(std::string_view text) {
  const std::string word = lowered(trim_unicode(text));
  if (word == "true" || word == "yes" || word == "on" || word == "1" || word == "t") return true;
  if (word == "false" || word == "no" || word == "off" || word == "0" || word == "f") return false;
  return fail("'{}' is not true or false", printable(text));
}

std::string period_label(Nanos period) {
  switch (period) {
    case kSecond: return "s";
    case kMinute: return "m";
    case kHour: return "h";
    case kDay: return "d";
    case kMonth: return "month";
    case kYear: return "year";
    default: return fmt::format("{}", to_seconds(period));
  }
}

Result<Nanos> parse_duration(std::string_view text) {
  std::string_view rest = trim(text);
  if (rest == "0") return 0;
  double total = 0;
  do {
    const auto amount = take_number(rest);
    const std::string_view name = rest.substr(0, rest.find_first_of("0123456789 "));
    const auto unit = time_unit(name);
    if (!amount || !unit)
      return fail("'{}' is not a duration such as 50ms, 30s, 10m, 1h or 7d", printable(text));
    total += *amount * static_cast<double>(*unit);
    rest = trim(rest.substr(name.size()));
  } while (!rest.empty());
  if (total > static_cast<double>(kLongestDuration))
    return fail("'{}' is longer than ten years", printable(text));
  return std::llround(total);
}

Result<Rate> parse_rate(std::string_view text) {
  if (has_ambiguous_point(trim(text))) return ambiguous_point(text);
  const std::string plain = ungrouped(trim(text));
  std::string_view rest = plain;
  const auto count = take_number(rest);
  if (starts_with_ignoring_case(rest, "r/")) rest.remove_prefix(1);
  if (count && rest.starts_with('/')) {
    rest = trim(rest.substr(1));
    const Nanos period = rate_unit(rest).value_or(parse_duration(rest).value_or(0));
    if (period >= kMillisecond) return Rate{*count, period};
  }
  return fail("'{}' is not a rate such as 100/s, 0.5/s, 300/m, 10/30s or 1000/hour", printable(text));
}

Result<double> parse_size(std::string_view text) {
  if (has_ambiguous_point(trim(text))) return ambiguous_point(text);
  const std::string plain = ungrouped(trim(text));
  std::string_view unit = plain;
  auto size = take_number(unit);
  const std::size_t power =
      unit.empty() ? std::string_view::npos : std::string_view("kmgt").find(to_lower(unit[0]));
  if (size && power != std::string_view::npos) {
    const bool binary = starts_with_ignoring_case(unit.substr(1), "i");
    *size *= std::pow(binary ? 1024.0 : 1000.0, static_cast<double>(power + 1));
    unit.remove_prefix(binary ? 2 : 1);
  } else if (size && unit.empty()) {
    return *size;
  }
  if (size && (unit == "B" || equals_ignoring_case(unit, "bytes"))) return *size;
  if (size && equals_ignoring_case(unit, "bit")) return *size / 8;
  return fail("'{}' is not a size such as 1500, 64KiB, 10MB or 8Mbit", printable(text));
}

Result<double> parse_bandwidth(std::string_view text) {
  const std::string_view written = trim(text);
  std::string amount;
  if (written.ends_with("bps")) amount = std::string(written.substr(0, written.size() - 3)) + "bit";
  if (lowered(written).ends_with("/s")) amount = written.substr(0, written.size() - 2);
  // A bare number or "Mb" could mean bits or bytes.
  if (!amount.empty() && !is_digit(amount.back())) {
    if (auto size = parse_size(amount)) return size;
  }
  return fail("'{}' is not a bandwidth such as 10Mbit/s or 2MB/s", printable(text));
}

Result<std::uint64_t> parse_count(std::string_view text) {
  if (has_ambiguous_point(trim(text))) return ambiguous_point(text);
  const std::string plain = ungrouped(trim(text));
  std::string_view rest = plain;
  const auto value = take_number(rest);
  if (!value || !rest.empty() || *value != std::floor(*value) || *value > 1e15) {
    return fail("'{}' is not a whole number such as 1000", printable(text));
  }
  return static_cast<std::uint64_t>(*value);
}

}  // namespace rlbpf
