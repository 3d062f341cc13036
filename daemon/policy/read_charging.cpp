#include <algorithm>

#include "base/calendar.hpp"
#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

using CostSource = Cost::Source;

Result<Cost> parse_cost_source(std::string_view text) {
  static const std::vector kSources(Cost::kSourceNames.begin() + 1, Cost::kSourceNames.end());
  std::string_view name = text;
  const std::string kind = lowered(trim(take_until(name, ':')));
  name = trim(name);
  const auto found = std::ranges::find(kSources, kind);
  if (found == kSources.end())
    return fail("unknown source '{}'; {}", printable(kind), suggest(kind, kSources));
  const auto source = static_cast<CostSource>(found - kSources.begin() + 1);
  if (source == CostSource::request_bytes || source == CostSource::response_bytes) {
    if (text.contains(':')) return fail("'{}' takes no name", kind);
    return Cost{source};
  }
  if (source != CostSource::response_json && !is_token(name))
    return fail("write it as {}:NAME, with a header's name", kind);
  if (name.empty() || name.starts_with('.') || name.ends_with('.') || name.contains(".."))
    return fail("write it as response_json:PATH, such as response_json:usage.total_tokens");
  return Cost{source, 1, {std::string(name)}};
}

Cost read_cost_sources(const Value& from) {
  Cost cost;
  for (const Value& item : from.required().some_items()) {
    if (item.is_map()) {
      item.error("write it with no space after the colon, such as header:X-Cost");
    } else if (auto next = item.parsed(parse_cost_source); next && cost.source == CostSource::fixed) {
      cost = std::move(*next);
    } else if (next && (cost.source != CostSource::response_json || next->source != cost.source)) {
      item.error("only response_json paths can be added up");
    } else if (next && std::ranges::count(cost.names, next->names.front()) > 0) {
      item.error("is listed twice");
    } else if (next) {
      cost.names.push_back(next->names.front());
    }
  }
  if (cost.names.size() > bounds::kKeyParts)
    from.error(fmt::format("more than the limit of {} paths", bounds::kKeyParts));
  return cost;
}

// `capacity` is the most that can pass at once, if that is known.
Cost read_cost(const Value& field, const Limit& limit, std::optional<std::uint64_t> capacity) {
  Cost cost;
  if (field.is_map()) {
    field.allow_fields({"from", "reserve"});
    cost = read_cost_sources(field["from"]);
    if (limit.algorithm == Algorithm::concurrency && cost.source != CostSource::fixed &&
        cost.source != CostSource::header)
      field["from"].error("a request in flight holds a fixed cost, or one from its header");
  }
  const Value amount = field.is_map() ? field["reserve"] : field;
  cost.amount = static_cast<std::int64_t>(amount.count(field.is_map() ? 1 : 0, bounds::kCost).value_or(1));
  if (capacity && static_cast<std::uint64_t>(cost.amount) > *capacity)
    amount.error(fmt::format("is more than the {} that the limit allows at once, so no request could pass",
                             *capacity));
  return cost;
}

std::optional<std::uint64_t> least_capacity(const Limit& limit) {
  if (limit.windows.empty()) return std::nullopt;
  return std::ranges::min(limit.windows, {}, &Window::capacity).capacity;
}

// "401", "4xx" or "400-404".
Result<std::pair<int, int>> parse_statuses(std::string_view text) {
  std::string_view rest = trim(text);
  std::optional<int> first;
  std::optional<int> last;
  if (rest.size() == 3 && is_digit(rest[0]) && equals_ignoring_case(rest.substr(1), "xx")) {
    first = (rest[0] - '0') * 100;
    last = *first + 99;
  } else {
    first = parse_number<int>(trim(take_until(rest, '-')));
    last = text.contains('-') ? parse_number<int>(trim(rest)) : first;
  }
  if (!first || !last || *first < 100 || *first > *last || *last > 599)
    return fail("'{}' is not a status such as 401, 4xx or 500-504", printable(text));
  return std::pair(*first, *last);
}

CountedStatuses read_counted(const Value& count) {
  count.allow_fields({"status", "not_status", "reserve"});
  CountedStatuses counted{.reserves = count["reserve"].boolean().value_or(true)};
  if (!count.has("status")) counted.statuses.set();
  if (!count.has("status") && !count.has("not_status"))
    count.error("needs status or not_status, such as {status: [401, 403]}");
  for (const bool is_counted : {true, false}) {
    const std::string_view field = is_counted ? "status" : "not_status";
    if (!count.has(field)) continue;
    for (const Value& item : count[field].required().some_items()) {
      const auto [first, last] = item.parsed(parse_statuses).value_or(std::pair(1, 0));
      for (int status = first; status <= last; ++status) counted.statuses[status] = is_counted;
    }
  }
  return counted;
}

Nanos read_wait(const Value& field, const Limit& limit) {
  const Nanos wait = field.parsed(parse_duration).value_or(0);
  if (wait > bounds::kWait) field.error(fmt::format("must be at most {}", format_duration(bounds::kWait)));
  if (wait > 0 && limit.count_denied)
    field.error("does not go with count_denied, under which a turn would never come");
  return wait;
}

void read_timezone(const Value& field, Limit& limit) {
  const auto zone = field.text();
  if (!zone) return;
  if (const auto calendar = Calendar::find(*zone, kDay); !calendar) return field.error(calendar.error());
  limit.timezone = *zone;
  const auto follows_calendar = [](const Window& window) { return Calendar::has_unit(window.rate.period); };
  if (limit.algorithm != Algorithm::fixed_window) {
    field.error("applies to fixed_window alone, as only its windows start at set times");
  } else if (!limit.keys && std::ranges::none_of(limit.windows, follows_calendar)) {
    field.warning("has no effect without a rate for a day, week, month or year");
  }
}

std::optional<std::uint64_t> read_route_capacity(const Value& item, const Limit& limit) {
  const bool is_bucket = limit.algorithm == Algorithm::token_bucket;
  const Value field = item[is_bucket ? "burst" : "max"];
  if (const Value other = item[is_bucket ? "max" : "burst"])
    other.error(fmt::format("'{}' is a {} limit, which takes {}", limit.name,
                            name_of(limit.algorithm, kAlgorithmNames), is_bucket ? "burst" : "max"));
  if (!field) return std::nullopt;
  if (limit.keys || limit.windows.size() != 1) {
    field.error(fmt::format("needs '{}' to have exactly one rate, and no keys_file", limit.name));
    return std::nullopt;
  }
  if (is_bucket) return read_bucket(limit.windows.front().rate, field).capacity;
  return field.count(1, limit.algorithm == Algorithm::sliding_window ? bounds::kSlidingCount : bounds::kCost);
}

}  // namespace

void read_charging(const Value& body, Limit& limit) {
  if (body["cost"]) limit.cost = read_cost(body["cost"], limit, least_capacity(limit));
  if (body.has("count")) limit.counted = read_counted(body["count"]);
  if (limit.counted && limit.algorithm == Algorithm::concurrency)
    body["count"].error("does not apply to concurrency, which every request gives back");
  if (limit.counted && limit.count_denied) body["count"].error("does not go with count_denied");
  limit.wait = read_wait(body["wait"], limit);
  read_timezone(body["timezone"], limit);
}

RouteTerms read_route_terms(const Value& item, const Limit& limit) {
  item.allow_fields({"name", "cost", "burst", "max", "wait"});
  RouteTerms terms{.capacity = read_route_capacity(item, limit)};
  if (item["cost"]) {
    terms.cost = read_cost(item["cost"], limit, terms.capacity ? terms.capacity : least_capacity(limit));
  } else if (terms.capacity && *terms.capacity < static_cast<std::uint64_t>(limit.cost.amount)) {
    item.error(fmt::format("allows less at once than the limit's cost of {}, so no request could pass",
                           limit.cost.amount));
  }
  if (item["wait"]) terms.wait = read_wait(item["wait"], limit);
  if (terms.wait && limit.keys) item["wait"].error("does not go with a keys_file; set it on the limit");
  return terms;
}

}  // namespace rlbpf
