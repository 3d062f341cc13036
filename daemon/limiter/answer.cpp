#include "limiter/answer.hpp"

#include <algorithm>
#include <charconv>

#include "base/text.hpp"

namespace rlbpf {

std::string window_name(const Meter& meter) {
  if (meter.algorithm == Algorithm::concurrency) return "moment";
  switch (meter.period) {
    case kSecond: return "second";
    case kMinute: return "minute";
    case kHour: return "hour";
    case kDay: return "day";
    case kMonth: return "month";
    case kYear: return "year";
    default: return fmt::format("{} seconds", to_seconds(meter.period));
  }
}

void Answer::clear() {
  status = 0;
  headers.clear();
  body.clear();
  error = {};
  numbers_used_ = 0;
}

void Answer::add_number(std::string_view name, std::int64_t value) {
  auto& digits = numbers_.at(numbers_used_++);
  headers.push_back({name, {digits.data(), std::to_chars(digits.begin(), digits.end(), value).ptr}});
}

void Answer::set_error(int code, std::string_view message) {
  status = code;
  error = message;
  content_type = "application/json";
  body.assign(R"({"error":")").append(message).append(R"("})");
}

void Answer::set_reply(const Reply& reply, std::span<const std::string> values) {
  status = reply.status;
  content_type = "text/plain; charset=utf-8";
  body = reply.body;
  for (std::size_t i = 0; i < values.size(); ++i) {
    const Header header{reply.headers[i].first, values[i]};
    if (header.is("Content-Type")) {
      content_type = header.value;
    } else {
      headers.push_back(header);
    }
  }
}

void Answer::write(const Decision& decision, Instant now) {
  clear();
  const Plan& plan = decision.plan();
  const Step* refusal = plan.verdict == Verdict::pass ? decision.transaction().refusal() : nullptr;
  if (const Step* step = decision.transaction().tightest()) write_budget(*step, decision.style(step), now);
  switch (decision.verdict()) {
    case Verdict::pass: return;
    case Verdict::limited:
      write_refusal(*refusal, decision.style(refusal),
                    std::max<std::int64_t>(1, divide_up(decision.retry_after(), kSecond)));
      break;
    case Verdict::banned:
      set_error(429, "client banned");
      add_number("Retry-After", divide_up(decision.retry_after(), kSecond));
      break;
    case Verdict::denied: set_error(403, "address denied"); break;
    case Verdict::bad_key:
      set_error(401, "missing or unknown key");
      headers.push_back(
          {"WWW-Authenticate", refusal->limit().counts_by(KeyPart::Kind::bearer) ? "Bearer" : "ApiKey"});
      break;
    case Verdict::bad_token:
      set_error(plan.guard->jwt->status, "missing or invalid token");
      if (status == 401) headers.push_back({"WWW-Authenticate", "Bearer"});
      break;
    case Verdict::ambiguous:
      set_error(400, refusal != nullptr
                         ? "too many different values for one key, or a body that cannot be read"
                         : "the path or method can be read in too many ways");
      break;
    case Verdict::too_large: set_error(413, "the body is too large to be read for its key"); break;
    case Verdict::bad_cost: set_error(400, "the cost in the request's header is not a whole number"); break;
    case Verdict::unavailable:
      set_error(503, "rate limiter unavailable");
      add_number("Retry-After", 1);
      break;
  }
  for (const auto& [name, value] : decision.style(refusal).extra_headers) headers.push_back({name, value});
}

void Answer::write_budget(const Step& step, const ResponseStyle& style, Instant now) {
  const Meter& meter = step.counter.meter;
  const std::int64_t remaining = step.outcome.allowed ? step.outcome.remaining(meter) : 0;
  const std::int64_t seconds = divide_up(step.outcome.reset_after, kSecond);
  if (style.x_ratelimit) {
    // A window's end read from Redis is off by the call's latency, which must not round up to a second more.
    const Nanos slack = meter.algorithm == Algorithm::fixed_window ? std::min(meter.period, kSecond) / 4 : 0;
    add_number("X-RateLimit-Limit", meter.capacity);
    add_number("X-RateLimit-Remaining", remaining);
    add_number("X-RateLimit-Reset", style.reset_as_unix_time
                                        ? divide_up(now.wall + step.outcome.reset_after - slack, kSecond)
                                        : seconds);
  }
  if (style.ietf_draft) {
    const std::string& name = step.limit().name;
    const Nanos window =
        meter.algorithm == Algorithm::token_bucket ? meter.capacity * meter.interval : meter.period;
    draft_policy_ = meter.algorithm == Algorithm::concurrency
                        ? fmt::format(R"("{}";q={};qu="concurrent-requests")", name, meter.capacity)
                        : fmt::format(R"("{}";q={};w={})", name, meter.capacity,
                                      std::max<Nanos>(1, divide_up(window, kSecond)));
    const Nanos until_more = step.outcome.allowed ? step.outcome.reset_after : step.outcome.retry_after;
    draft_state_ = fmt::format(R"("{}";r={};t={})", name, remaining, divide_up(until_more, kSecond));
    headers.push_back({"RateLimit-Policy", draft_policy_});
    headers.push_back({"RateLimit", draft_state_});
  }
}

// No placeholder gives text from the request, so the body needs no escaping in any content type.
void Answer::write_refusal(const Step& step, const ResponseStyle& style, std::int64_t retry_seconds) {
  status = style.status;
  content_type = style.content_type;
  add_number("Retry-After", retry_seconds);
  std::string_view rest = style.body;
  const auto take = [&](std::string_view placeholder) {
    if (!rest.starts_with(placeholder)) return false;
    rest.remove_prefix(placeholder.size());
    return true;
  };
  while (rest.contains('{')) {
    body += take_until(rest, '{');
    if (take("limit}")) {
      body += std::to_string(step.counter.meter.capacity);
    } else if (take("count}")) {
      body += std::to_string(step.outcome.count);
    } else if (take("window}")) {
      body += window_name(step.counter.meter);
    } else if (take("retry_after}")) {
      body += std::to_string(retry_seconds);
    } else if (take("name}")) {
      body += step.limit().name;
    } else {
      body += '{';
    }
  }
  body += rest;
}

}  // namespace rlbpf
