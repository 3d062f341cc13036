#include "fleet/borrow_call.hpp"

#include <fmt/ranges.h>

#include "base/units.hpp"

namespace rlbpf {
namespace {

// Adds a list of objects to `json`, unless it is empty.
template <typename Item, typename Write>
void add_list(std::string& json, std::string_view name, const std::vector<Item>& items, Write write) {
  if (items.empty()) return;
  fmt::format_to(std::back_inserter(json), R"(,"{}":[)", name);
  for (const Item& item : items) json.append("{").append(write(item)).append("},");
  json.back() = ']';
}

}  // namespace

std::string_view borrow_script() {
  return
#include "borrow.lua.inc"
      ;
}

const RedisScript& erase_script() {
  static const RedisScript kErase(std::string(kRedisClock) + "return {now, redis.call('DEL', KEYS[1])}");
  return kErase;
}

// The digit is the version of the value's format.
std::string counter_key(const Meter& meter, std::string_view name, Nanos server_time) {
  if (meter.algorithm == Algorithm::fixed_window)
    return fmt::format("{}:{}:{}", name, period_label(meter.period), meter.window_at(server_time));
  const char* format = meter.algorithm == Algorithm::token_bucket ? "tb1" : "sw1";
  return meter.identity == 0 ? fmt::format("{}:{}", name, format)
                             : fmt::format("{}:{}:{}", name, format, period_label(meter.period));
}

RedisCommand borrow_arguments(const Borrowing& borrowing, CallTimes times,
                              std::optional<std::int64_t> most_keys) {
  const Meter& meter = borrowing.key.meter;
  const bool is_fixed = meter.algorithm == Algorithm::fixed_window;
  const std::int64_t window = meter.window_at(times.server_time);
  const Denials denials = is_fixed && borrowing.denials.receipt != window ? Denials() : borrowing.denials;
  const auto micros = [](Nanos time) { return time / kMicrosecond; };
  std::string json = fmt::format(
      R"({{"algorithm":"{}","deadline":{},"capacity":{},"period":{},"interval":{}e-3,"needed":{})",
      name_of(meter.algorithm, kAlgorithmNames), micros(times.deadline), meter.capacity, micros(meter.period),
      meter.interval, borrowing.needed);
  const auto add = [&](std::string_view name, auto value) {
    fmt::format_to(std::back_inserter(json), R"(,"{}":{})", name, value);
  };
  if (is_fixed) add("window_end", micros(meter.start_of(window + 1)));
  if (is_fixed && times.check_window) add("window_start", micros(meter.start_of(window)));
  if (meter.headroom > 0) add("ceiling", meter.ceiling());
  if (meter.settles_later) add("settles_later", true);
  if (meter.algorithm == Algorithm::sliding_window && amount_kept(meter) != meter.capacity)
    add("kept", amount_kept(meter));
  if (!borrowing.levels.empty()) add("levels", fmt::format("[{}]", fmt::join(borrowing.levels, ",")));
  if (most_keys) add("most_keys", *most_keys);
  if (meter.count_denied) add("count_denied", true);
  if (borrowing.extra + borrowing.margin > 0) {
    add("extra", borrowing.extra);
    add("margin", borrowing.margin);
    add("greedy", borrowing.greedy);
    add("life", micros(borrowing.life));
  }
  if (denials.count > 0) {
    add("denials", denials.count);
    add("denials_age", micros(borrowing.sent - denials.latest));
  }
  add_list(json, "needs", borrowing.needs, [](const Need& each) {
    return fmt::format(R"("amount":{},"level":{})", each.amount, each.level());
  });
  add_list(json, "repayments", borrowing.repayments, [](const Repayment& each) {
    return fmt::format(R"("receipt":{},"count":{},"lapsed":{})", each.receipt, each.count, each.lapsed);
  });
  add_list(json, "spendings", borrowing.early_spendings, [&](const EarlySpending& each) {
    return fmt::format(R"("receipt":{},"count":{},"by":{})", each.receipt, each.count, micros(each.by));
  });
  add_list(json, "debits", borrowing.debits, [&](const Debit& each) {
    return fmt::format(R"("amount":{},"age":{},"window":{})", each.amount, micros(borrowing.sent - each.at),
                       each.window);
  });
  return {json + "}"};
}

bool says_full(const redisReply& reply) {
  return is_array(&reply, 2) && text_of(*reply.element[1]) == "full";
}

std::optional<Grant> read_grant(const redisReply& reply) {
  constexpr std::size_t kBeforeWaits = 6;
  if (reply.type != REDIS_REPLY_ARRAY || reply.elements < kBeforeWaits) return std::nullopt;
  std::array<std::int64_t, kBeforeWaits> numbers{};
  std::vector<Nanos> waits;
  for (std::size_t i = 0; i < reply.elements; ++i) {
    const std::optional<std::int64_t> number = integer_of(*reply.element[i]);
    if (!number) return std::nullopt;
    if (i < kBeforeWaits) {
      numbers[i] = *number;
    } else {
      waits.push_back(*number * kMicrosecond);
    }
  }
  return Grant{numbers[1], numbers[2],      numbers[3] * kMicrosecond, numbers[4] * kMicrosecond,
               numbers[5], std::move(waits)};
}

}  // namespace rlbpf
