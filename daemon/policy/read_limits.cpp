#include <algorithm>
#include <cmath>

#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

Result<KeyPart> parse_key_part(std::string_view text) {
  // In the order of KeyPart::Kind.
  static const std::vector<std::string_view> kKinds{"ip",     "host",  "global", "header",
                                                    "cookie", "query", "claim"};
  std::string_view name = text;
  const std::string kind = lowered(trim(take_until(name, ':')));
  const auto found = std::ranges::find(kKinds, kind);
  if (found == kKinds.end()) return fail("unknown key '{}'; {}", printable(kind), suggest(kind, kKinds));
  KeyPart part{static_cast<KeyPart::Kind>(found - kKinds.begin()), std::string(trim(name))};
  const bool takes_name = part.kind >= KeyPart::Kind::header;
  if (!takes_name && text.contains(':')) return fail("the key '{}' takes no name", kind);
  if (takes_name && part.name.empty()) return fail("write the key as {}:NAME", kind);
  if (part.kind == KeyPart::Kind::header && !is_token(part.name))
    return fail("'{}' is not a header name", printable(part.name));
  if (part.kind == KeyPart::Kind::claim) return fail("claim keys are not supported yet");
  return part;
}

std::vector<KeyPart> read_key(const Value& key) {
  std::vector<KeyPart> parts;
  const std::vector<Value> items = key.items();
  for (const Value& item : items) {
    if (item.is_map()) {
      item.error("write the key with no space after the colon, such as header:X-Api-Key");
    } else if (auto part = item.parsed(parse_key_part)) {
      parts.push_back(std::move(*part));
    }
  }
  if (key && (items.empty() || parts.size() > bounds::kKeyParts)) {
    key.error(fmt::format("must have from 1 to {} parts", bounds::kKeyParts));
  }
  return parts.empty() ? std::vector{KeyPart{}} : parts;
}

void read_concurrency(const Value& body, Limit& limit) {
  for (const std::string_view field : {"rate", "burst", "count_denied", "keys_file"}) {
    if (body[field]) body[field].error("does not apply to concurrency, which takes max");
  }
  if (body["sync"] && limit.sync != Sync::local)
    body["sync"].error("concurrency is counted on each gateway alone");
  limit.sync = Sync::local;
  limit.windows = {Window{{1, kSecond}, body["max"].required().count(1, 1'000'000'000).value_or(1)}};
}

void read_windows(const Value& body, Limit& limit) {
  const bool is_bucket = limit.algorithm == Algorithm::token_bucket;
  const std::vector<Value> rates = body["rate"].items();
  if (body["max"]) body["max"].error("applies to 'algorithm: concurrency' alone");
  if (rates.empty() && !body["keys_file"]) body["rate"].error("is required, such as 100/s");
  if (body["burst"] && !is_bucket)
    body["burst"].error("applies to token_bucket alone; a window's count is its burst");
  if (body["burst"] && rates.size() != 1)
    body["burst"].error("needs exactly one rate; for several, list several limits on the route");
  if (rates.size() > bounds::kWindows) {
    body["rate"].error(fmt::format("more than the limit of {} rates", bounds::kWindows));
    return;
  }
  for (const Value& item : rates) {
    const auto rate = read_rate(item);
    if (!rate) continue;
    if (!is_bucket && rate->count != std::floor(rate->count))
      item.error("a window holds a whole number; write 0.5/s as 1/2s");
    if (limit.algorithm == Algorithm::sliding_window && rate->count > bounds::kSlidingCount) {
      item.error(fmt::format("a sliding window holds at most {}; use token_bucket or fixed_window",
                             bounds::kSlidingCount));
    }
    if (std::ranges::any_of(limit.windows,
                            [&](const Window& other) { return other.rate.period == rate->period; })) {
      item.error("another rate of this limit has the same period");
    }
    limit.windows.push_back(read_bucket(*rate, body["burst"]));
  }
  std::ranges::sort(limit.windows, {}, [](const Window& window) { return window.rate.period; });
}

Limit read_limit(const Value& name, const Value& body, Inputs&, const Policy& policy) {
  body.allow_fields({"algorithm", "key", "rate", "burst", "max", "mode", "fail_mode", "sync", "ban",
                     "keys_file", "unknown_keys", "missing_key", "count_denied", "exempt"});
  const auto sync = body["sync"].choice<Sync>(kSyncNames);
  Limit limit{
      .origin = name.origin(),
      .name = read_name(name),
      .algorithm = body["algorithm"].choice<Algorithm>(kAlgorithmNames).value_or(Algorithm::token_bucket),
      .key = read_key(body["key"]),
      .mode = body["mode"].choice<Mode>(kModeNames),
      .fail_mode = body["fail_mode"].choice<FailMode>(kFailModeNames).value_or(policy.fail_mode),
      .sync = sync.value_or(Sync::leased),
      .missing_key =
          body["missing_key"].choice<MissingKey>({"skip", "ip", "reject"}).value_or(MissingKey::skip),
      .count_denied = body["count_denied"].boolean().value_or(false),
      .exempt = PrefixTable(body["exempt"].prefixes()),
  };
  if (sync == Sync::leased) body["sync"].error("leased is not supported yet; use exact");
  for (const std::string_view field : {"ban", "keys_file", "unknown_keys"}) {
    if (body[field]) body[field].error("is not supported yet");
  }
  if (limit.algorithm == Algorithm::concurrency) {
    read_concurrency(body, limit);
  } else {
    read_windows(body, limit);
  }
  return limit;
}

}  // namespace

void read_limits(const Value& limits, Inputs& inputs, Policy& policy) {
  for (const auto& [name, body] : limits.entries()) {
    if (policy.limits.size() == bounds::kLimits) {
      name.error(fmt::format("more than the limit of {} limits", bounds::kLimits));
      return;
    }
    policy.limits.push_back(read_limit(name, body, inputs, policy));
  }
}

}  // namespace rlbpf
