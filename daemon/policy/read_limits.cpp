#include <algorithm>

#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/key_directory.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

Result<KeyPart> parse_key_part(std::string_view text) {
  static const std::vector kKinds(KeyPart::kKindNames.begin(), KeyPart::kKindNames.end());
  std::string_view name = text;
  const std::string kind = lowered(trim(take_until(name, ':')));
  const auto found = std::ranges::find(kKinds, kind);
  if (found == kKinds.end()) return fail("unknown key '{}'; {}", printable(kind), suggest(kind, kKinds));
  KeyPart part{static_cast<KeyPart::Kind>(found - kKinds.begin()), std::string(trim(name))};
  if (!part.takes_name() && text.contains(':')) return fail("the key '{}' takes no name", kind);
  if (part.takes_name() && part.name.empty()) return fail("write the key as {}:NAME", kind);
  if (part.kind == KeyPart::Kind::header && !is_token(part.name))
    return fail("'{}' is not a header name", printable(part.name));
  if (part.kind == KeyPart::Kind::json &&
      (part.name.starts_with("$.") || part.name.find_first_of("[]") != std::string::npos ||
       ("." + part.name + ".").contains("..")))
    return fail("'{}' is not a path in JSON; write names parted by dots, such as json:user.name",
                printable(part.name));
  if (part.kind == KeyPart::Kind::form && split_any(part.name, "[].").empty())
    return fail("'{}' is not the name of a field", printable(part.name));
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
  if (rates.empty() && !body.has("keys_file")) body["rate"].error("is required, such as 100/s");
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
    if (const auto fits = check_window(limit.algorithm, *rate, limit.windows); !fits)
      item.error(fits.error());
    limit.windows.push_back(read_bucket(*rate, body["burst"]));
  }
  std::ranges::sort(limit.windows, {}, [](const Window& window) { return window.rate.period; });
}

BanRule read_ban(const Value& ban) {
  ban.allow_fields({"after", "within", "for", "max", "ports"});
  const auto read_time = [&](std::string_view field) {
    const Nanos time = ban[field].required().parsed(parse_duration).value_or(kSecond);
    if (time < kSecond) ban[field].error("must be at least 1s");
    return time;
  };
  BanRule rule{.after = static_cast<std::uint32_t>(
                   ban["after"].required().count(1, bounds::kSlidingCount).value_or(1)),
               .within = read_time("within"),
               .duration = read_time("for"),
               .ports = read_ports(ban["ports"])};
  rule.longest = ban["max"] ? read_time("max") : rule.duration;
  if (rule.longest < rule.duration) ban["max"].error("must be at least as long as 'for'");
  if (rule.ports.size() > bounds::kBanPortRanges)
    ban["ports"].error(fmt::format("more than the limit of {} ports and ranges", bounds::kBanPortRanges));
  if (std::ranges::count(rule.ports, 0, &PortRange::first) > 0) ban["ports"].error("start from port 1");
  return rule;
}

// An empty path, as an unset variable gives, is a file with no keys.
void read_keys_file(const Value& body, Inputs& inputs, const Policy& policy, Limit& limit) {
  const Value field = body["keys_file"];
  limit.unknown_keys = body["unknown_keys"]
                           .choice<UnknownKeys>({"default", "skip", "reject"})
                           .value_or(UnknownKeys::use_default);
  if (const std::string path = field.text().value_or(""); !path.empty()) {
    const auto file = inputs.file(path, field.position().file);
    if (!file) return field.error(file.error());
    limit.keys = KeyDirectory::read(file->first, file->second, limit, policy, field.diagnostics());
  } else if (body["unknown_keys"] && (!body.has("keys_file") || limit.unknown_keys == UnknownKeys::reject)) {
    body["unknown_keys"].error("needs a keys_file, or every key would be unknown");
  } else if (body.has("keys_file")) {
    limit.keys = std::make_shared<KeyDirectory>();
  }
}

// Only a fixed window can follow the calendar.
Algorithm default_algorithm(const Value& body) {
  const auto is_by_calendar = [](const Value& item) {
    const Nanos period = parse_rate(item.text().value_or("")).value_or(Rate()).period;
    return period == kMonth || period == kYear;
  };
  const bool follows_calendar =
      body["timezone"] || (!body["burst"] && std::ranges::any_of(body["rate"].items(), is_by_calendar));
  return follows_calendar ? Algorithm::fixed_window : Algorithm::token_bucket;
}

std::vector<RouteMatch> read_conditions(const Value& body, std::string_view field) {
  std::vector<RouteMatch> conditions;
  if (!body.has(field)) return conditions;
  for (const Value& item : body[field].required().some_items()) conditions.push_back(read_match(item));
  return conditions;
}

Limit read_limit(const Value& name, const Value& body, Inputs& inputs, const Policy& policy) {
  body.allow_fields({"algorithm",    "key",    "rate",        "burst",      "max",          "mode",
                     "fail_mode",    "sync",   "ban",         "keys_file",  "unknown_keys", "missing_key",
                     "count_denied", "exempt", "cost",        "count",      "wait",         "timezone",
                     "when",         "unless", "ipv4_prefix", "ipv6_prefix"});
  const auto sync = body["sync"].choice<Sync>(kSyncNames);
  Limit limit{
      .origin = name.origin(),
      .name = read_name(name),
      .algorithm = body["algorithm"].choice<Algorithm>(kAlgorithmNames).value_or(default_algorithm(body)),
      .key = read_key(body["key"]),
      .mode = body["mode"].choice<Mode>(kModeNames),
      .fail_mode = body["fail_mode"].choice<FailMode>(kFailModeNames).value_or(policy.fail_mode),
      .sync = sync.value_or(Sync::leased),
      .missing_key =
          body["missing_key"].choice<MissingKey>({"skip", "ip", "reject"}).value_or(MissingKey::skip),
      .count_denied = body["count_denied"].boolean().value_or(false),
      .exempt = PrefixSet(body["exempt"].prefixes()),
      .when = read_conditions(body, "when"),
      .unless = read_conditions(body, "unless"),
      .ipv4_prefix = body["ipv4_prefix"].count(0, 32),
      .ipv6_prefix = body["ipv6_prefix"].count(0, 128),
  };
  if (body.has("ban")) limit.ban = read_ban(body["ban"]);
  if (limit.algorithm == Algorithm::concurrency) {
    read_concurrency(body, limit);
  } else {
    read_windows(body, limit);
  }
  read_keys_file(body, inputs, policy, limit);
  read_charging(body, limit);
  if (body.has("keys_file") && !body["rate"]) {
    if (limit.missing_key == MissingKey::ip) body["missing_key"].error("needs a rate to count addresses by");
    if (body["unknown_keys"] && limit.unknown_keys == UnknownKeys::use_default)
      body["unknown_keys"].error("needs a rate to give them");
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
