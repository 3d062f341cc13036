#include "policy/envoy_syntax.hpp"

#include <re2/re2.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <limits>
#include <utility>

#include "base/text.hpp"

namespace rlbpf::envoy_syntax {
namespace {

constexpr std::string_view kBesideKey = "beside a descriptor's key";
constexpr std::string_view kInRateLimit = "inside rate_limit";
constexpr std::array<std::pair<std::string_view, std::string_view>, 16> kPlaces{{
    {"domain", "at the top"},
    {"descriptors", "at the top, or beside a descriptor's key"},
    {"key", "in an item of descriptors"},
    {"value", kBesideKey},
    {"rate_limit", kBesideKey},
    {"shadow_mode", kBesideKey},
    {"quota_mode", kBesideKey},
    {"share_threshold", kBesideKey},
    {"detailed_metric", kBesideKey},
    {"value_to_metric", kBesideKey},
    {"metadata", kBesideKey},
    {"unit", kInRateLimit},
    {"requests_per_unit", kInRateLimit},
    {"unlimited", kInRateLimit},
    {"name", kInRateLimit},
    {"replaces", kInRateLimit},
}};

std::string without_underscores(std::string text) {
  if (!text.starts_with('_')) std::erase(text, '_');
  return text;
}

// Go's spelling: 0x10, 0b10, and 010 or 0o10 for eight.
std::optional<std::int64_t> parse_go_integer(std::string_view text) {
  const bool is_negative = text.starts_with('-');
  if (is_negative || text.starts_with('+')) text.remove_prefix(1);
  int base = text.starts_with('0') ? 8 : 10;
  for (const auto& [prefix, its_base] : {std::pair("0x", 16), {"0b", 2}, {"0o", 8}}) {
    if (!starts_with_ignoring_case(text, prefix)) continue;
    base = its_base;
    text.remove_prefix(2);
    break;
  }
  std::int64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number, base);
  if (error != std::errc() || end != text.end() || text.starts_with('-')) return std::nullopt;
  return is_negative ? -number : number;
}

bool is_go_float(const std::string& written) {
  static const RE2 kFloat(R"([-+]?((\.\d+|\d+(\.\d*)?)([eE][-+]?\d{1,2})?|\.(inf|Inf|INF))|\.(nan|NaN|NAN))");
  const std::string plain = without_underscores(written);
  return RE2::FullMatch(plain, kFloat) && !parse_go_integer(plain);
}

// What is ignored must still be well formed.
void check_ignored(const Value& value) {
  if (value.is_list()) {
    std::ranges::for_each(items(value), check_ignored);
  } else if (value.is_map()) {
    allow_fields(value, {});
  } else {
    text(value);
  }
}

}  // namespace

void allow_fields(const Value& map, const std::vector<std::string_view>& names) {
  for (const auto& [key, value] : map.entries()) {
    const std::string name = key.text().value_or("");
    if (std::ranges::count(names, name) > 0 || map.diagnostics().saturated()) continue;
    const auto* known = std::ranges::find(kPlaces, name, [](const auto& place) { return place.first; });
    if (known == kPlaces.end()) {
      key.error(name.contains(':') ? "unknown field; put a space after the colon"
                : names.empty()    ? "unknown field"
                                   : "unknown field; " + suggest(name, names));
      continue;
    }
    if (!names.empty()) key.warning(fmt::format("has no effect here; it belongs {}", known->second));
    if (name != "metadata") check_ignored(value);
  }
}

std::vector<Value> items(const Value& list) {
  if (list && !list.is_list()) {
    list.error("expected a list; start each item with '- '");
    return {};
  }
  std::vector<Value> maps = list.items();
  std::erase_if(maps, [](const Value& item) {
    if (item && !item.is_map()) item.error("expected a map of 'name: value' fields");
    return !item.is_map();
  });
  return maps;
}

std::string text(const Value& value) {
  std::string written = value.text().value_or("");
  if (!value.is_quoted() && is_go_float(written))
    value.error("YAML takes this for a floating-point number; put it in quotes");
  return written;
}

bool flag(const Value& value) {
  static const RE2 kTrue("y|Y|yes|Yes|YES|true|True|TRUE|on|On|ON");
  static const RE2 kFalse("n|N|no|No|NO|false|False|FALSE|off|Off|OFF");
  const auto written = value.text();
  if (!written) return false;
  const bool is_true = RE2::FullMatch(*written, kTrue);
  if (value.is_quoted() || (!is_true && !RE2::FullMatch(*written, kFalse)))
    value.error("must be true or false, without quotes");
  return is_true;
}

std::optional<std::uint32_t> count(const Value& value) {
  constexpr std::int64_t kMost = std::numeric_limits<std::uint32_t>::max();
  const auto written = value.text();
  if (!written) return std::nullopt;
  const auto number = parse_go_integer(without_underscores(*written));
  if (value.is_quoted() || !number || *number < 0 || *number > kMost) {
    value.error(
        fmt::format("'{}' must be a whole number from 0 to {}, without quotes", printable(*written), kMost));
    return std::nullopt;
  }
  if (parse_number<std::int64_t>(*written).value_or(*number) != *number)
    value.warning(fmt::format("a leading 0 makes it octal, so this is {}", *number));
  return static_cast<std::uint32_t>(*number);
}

}  // namespace rlbpf::envoy_syntax
