#include <re2/re2.h>

#include <algorithm>
#include <cmath>

#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/match_warnings.hpp"
#include "policy/normalise.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

Result<PortRange> parse_port_range(std::string_view text) {
  std::string_view rest = text;
  const auto first = parse_number<std::uint16_t>(trim(take_until(rest, '-')));
  const auto last = text.contains('-') ? parse_number<std::uint16_t>(trim(rest)) : first;
  if (!first || !last || *first > *last) {
    return fail("'{}' is not a port from 0 to 65535, or a range such as 8000-8099", printable(text));
  }
  return PortRange{*first, *last};
}

Result<std::string> parse_host_pattern(std::string_view text) {
  if (text == "*") return std::string(text);
  const bool wildcard = text.starts_with("*.");
  const std::string_view name = text.substr(wildcard ? 2 : 0);
  const auto parts = split_host_port(name);
  std::string host;
  if (!parts || !normalise_host(name, host) || !is_host(host)) {
    return fail("'{}' is not a host such as example.com or *.example.com", printable(text));
  }
  if (!parts->port.empty())
    return fail("'{}' has a port, but hosts are matched without theirs", printable(text));
  return wildcard ? "*." + host : host;
}

HeaderTest read_header_test(const Value& item) {
  item.allow_fields({"name", "exact", "contains", "regex", "present"});
  HeaderTest test{.name = read_header_name(item["name"].required()), .kind = HeaderTest::Kind::present};
  const std::array given{bool(item["exact"]), bool(item["contains"]), bool(item["regex"]),
                         bool(item["present"])};
  if (std::ranges::count(given, true) != 1)
    item.error("needs exactly one of exact, contains, regex and present");
  if (item["regex"]) {
    test.kind = HeaderTest::Kind::regex;
    test.regex = read_regex(item["regex"]);
  } else if (item["exact"] || item["contains"]) {
    test.kind = item["exact"] ? HeaderTest::Kind::exact : HeaderTest::Kind::contains;
    test.value = item[item["exact"] ? "exact" : "contains"].text().value_or("");
  } else if (!item["present"].boolean().value_or(true)) {
    test.kind = HeaderTest::Kind::absent;
  }
  return test;
}

}  // namespace

std::string read_name(const Value& name) {
  const auto check = [](std::string_view text) -> Result<std::string> {
    const auto allowed = [](char c) { return is_alphanumeric(c) || c == '_' || c == '-' || c == '.'; };
    if (!text.empty() && text.size() <= bounds::kNameLength && std::ranges::all_of(text, allowed))
      return std::string(text);
    return fail("a name is 1 to {} letters, digits, '_', '-' and '.'", bounds::kNameLength);
  };
  return name.parsed(check).value_or("");
}

std::string read_header_name(const Value& name) {
  const auto check = [](std::string_view text) -> Result<std::string> {
    if (is_token(text)) return std::string(text);
    return fail("'{}' is not a header name", printable(text));
  };
  return name.parsed(check).value_or("");
}

Result<Rate> parse_usable_rate(std::string_view text) {
  auto rate = parse_rate(text);
  RLBPF_CHECK(rate);
  RLBPF_CHECK(check_window(Algorithm::token_bucket, *rate, {}));
  return rate;
}

std::optional<Rate> read_rate(const Value& rate) {
  const auto read = rate.parsed(parse_usable_rate);
  if (read && may_mean_months(*rate.text())) rate.warning(std::string(kMinutesNotMonths));
  return read;
}

bool may_mean_months(std::string_view rate) { return trim(rate).ends_with('M'); }

Result<> check_window(Algorithm algorithm, Rate rate, const std::vector<Window>& others) {
  if (rate.count == 0) return fail("must be above 0; 'mode: off' lifts a limit, and 'deny' blocks addresses");
  if (rate.per_second() > bounds::kPerSecond || rate.count > 1e15)
    return fail("must be at most 1000000000/s");
  if (std::max(1.0, rate.count) / rate.per_second() > to_seconds(bounds::kRefillTime)) {
    return fail("must allow at least one in five years, over a period of at most five years");
  }
  if (algorithm != Algorithm::token_bucket && rate.count != std::floor(rate.count))
    return fail("a window holds a whole number; write 0.5/s as 1/2s");
  if (algorithm == Algorithm::sliding_window && rate.count > bounds::kSlidingCount) {
    return fail("a sliding window holds at most {}; use token_bucket or fixed_window", bounds::kSlidingCount);
  }
  if (std::ranges::any_of(others, [&](const Window& other) { return other.rate.period == rate.period; }))
    return fail("another rate of this limit has the same period");
  if (others.size() == bounds::kWindows) return fail("more than the limit of {} rates", bounds::kWindows);
  return {};
}

Window read_bucket(Rate rate, const Value& burst) {
  Window bucket = Window::of(rate);
  bucket.capacity = burst.count(1, 1'000'000'000'000).value_or(bucket.capacity);
  if (burst && static_cast<double>(bucket.capacity) / rate.per_second() > to_seconds(bounds::kRefillTime)) {
    burst.error(fmt::format("would take more than five years to refill at {}", rate.to_string()));
  }
  return bucket;
}

std::vector<PortRange> read_ports(const Value& ports) {
  std::vector<PortRange> ranges;
  for (const Value& item : ports.some_items()) {
    if (const auto range = item.parsed(parse_port_range)) ranges.push_back(*range);
  }
  return ranges;
}

std::vector<std::string> read_hosts(const Value& hosts) {
  std::vector<std::string> patterns;
  for (const Value& item : hosts.some_items()) {
    if (auto pattern = item.parsed(parse_host_pattern))
      warn_of_foreign_host(item, patterns.emplace_back(std::move(*pattern)));
  }
  return patterns;
}

std::string read_path(const Value& path, RouteMatch::PathKind kind) {
  const auto normalised = [kind](std::string_view text) -> Result<std::string> {
    if (!text.starts_with('/')) return fail("'{}' must start with /", printable(text));
    if (text.contains('?'))
      return fail("'{}' has a query, but paths are matched without theirs", printable(text));
    std::string out;
    // A prefix may end within a segment: "/." starts "/.env", and is no dot segment.
    const std::string_view more = kind == RouteMatch::PathKind::prefix ? "~" : "";
    normalise_path(std::string(text).append(more), out);
    out.resize(out.size() - more.size());
    return out;
  };
  std::string text = path.parsed(normalised).value_or("/");
  warn_of_foreign_path(path, text, kind);
  return text;
}

std::shared_ptr<const re2::RE2> read_regex(const Value& regex) {
  const auto compile = [](std::string_view text) -> Result<std::shared_ptr<const RE2>> {
    RE2::Options options;
    options.set_log_errors(false);
    // %0A must not slip past ".*".
    options.set_dot_nl(true);
    auto compiled = std::make_shared<const RE2>(re2::StringPiece(text.data(), text.size()), options);
    if (!compiled->ok()) return fail("not a valid RE2 expression: {}", printable(compiled->error()));
    return compiled;
  };
  return regex.parsed(compile).value_or(nullptr);
}

std::shared_ptr<const re2::RE2> read_path_regex(const Value& regex) {
  auto compiled = read_regex(regex);
  if (compiled) warn_of_foreign_regex(regex, compiled->pattern());
  return compiled;
}

bool count_route_pairs(const RouteMatch& match, const Value& where, std::size_t& pairs) {
  pairs += std::max<std::size_t>(1, match.hosts.size()) * std::max<std::size_t>(1, match.paths.size());
  if (pairs <= bounds::kRoutePairs) return true;
  where.error(fmt::format("the routes make more than the limit of {} pairs of a host and a path",
                          bounds::kRoutePairs));
  return false;
}

void read_request_filters(const Value& match, std::vector<Value> (Value::*list)() const, RouteMatch& out) {
  for (const Value& item : (match["methods"].*list)()) {
    out.methods.push_back(uppered(item.text().value_or("GET")));
    if (is_token(out.methods.back())) {
      warn_of_foreign_method(item, out.methods.back());
    } else {
      item.error("is not a method; write several as a list, such as [GET, POST]");
    }
  }
  for (const Value& item : (match["content_type"].*list)()) {
    out.content_types.push_back(lowered(media_type(item.text().value_or("*/*"))));
    if (!out.content_types.back().contains('/'))
      item.error("is not a type such as application/json or image/*");
  }
  const Value headers = match["headers"];
  if (!headers.is_map()) {
    for (const Value& item : headers.items()) out.headers.push_back(read_header_test(item));
    return;
  }
  for (const auto& [name, value] : headers.entries()) {
    out.headers.push_back({.name = read_header_name(name), .value = value.required().text().value_or("")});
  }
}

}  // namespace rlbpf
