#include "fleet/borrow_call.hpp"

#include "base/units.hpp"

namespace rlbpf {
namespace {

std::string flag(bool value) { return value ? "1" : "0"; }

}  // namespace

std::string_view borrow_script() {
  return
#include "borrow.lua.inc"
      ;
}

// The digit is the version of the value's format.
std::string counter_key(const Meter& meter, std::string_view name, Nanos server_time) {
  if (meter.algorithm == Algorithm::fixed_window)
    return fmt::format("{}:{}:{}", name, period_label(meter.period), server_time / meter.period);
  const char* format = meter.algorithm == Algorithm::token_bucket ? "tb1" : "sw1";
  return meter.identity == 0 ? fmt::format("{}:{}", name, format)
                             : fmt::format("{}:{}:{}", name, format, period_label(meter.period));
}

RedisCommand borrow_arguments(const Borrowing& borrowing, CallTimes times) {
  const Meter& meter = borrowing.key.meter;
  const bool is_fixed = meter.algorithm == Algorithm::fixed_window;
  const std::int64_t window = times.server_time / meter.period;
  const Denials denials = is_fixed && borrowing.denials.receipt != window ? Denials() : borrowing.denials;
  RedisCommand arguments{std::string(name_of(meter.algorithm, kAlgorithmNames)),
                         microseconds(times.deadline),
                         std::to_string(meter.capacity),
                         microseconds(meter.period),
                         fmt::format("{}e-3", meter.interval),
                         std::to_string(is_fixed && times.check_window ? window : -1),
                         std::to_string(borrowing.needed),
                         std::to_string(borrowing.extra),
                         flag(borrowing.greedy),
                         microseconds(borrowing.life),
                         flag(meter.count_denied),
                         std::to_string(denials.count),
                         microseconds(denials.count > 0 ? borrowing.sent - denials.latest : 0),
                         std::to_string(borrowing.margin),
                         std::to_string(borrowing.repayments.size())};
  for (const Repayment& repayment : borrowing.repayments) {
    arguments.insert(arguments.end(), {std::to_string(repayment.receipt), std::to_string(repayment.count),
                                       flag(repayment.lapsed)});
  }
  for (const EarlySpending& spending : borrowing.early_spendings) {
    arguments.insert(arguments.end(), {std::to_string(spending.receipt), std::to_string(spending.count),
                                       microseconds(spending.by)});
  }
  return arguments;
}

std::optional<Grant> read_grant(const redisReply& reply) {
  if (!is_array(&reply, 6)) return std::nullopt;
  const auto number = [&](int index) -> std::int64_t { return reply.element[index]->integer; };
  return Grant{number(1), number(2), number(3) * kMicrosecond, number(4) * kMicrosecond, number(5)};
}

}  // namespace rlbpf
