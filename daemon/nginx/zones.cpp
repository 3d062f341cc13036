#include "nginx/zones.hpp"

#include <algorithm>

#include "policy/bounds.hpp"

namespace rlbpf::nginx {
namespace {

std::optional<std::string_view> parameter(const Directive& directive, std::string_view prefix) {
  std::optional<std::string_view> value;
  for (const std::string_view argument : directive.arguments) {
    if (argument.starts_with(prefix)) value = argument.substr(prefix.size());
  }
  return value;
}

std::optional<std::int64_t> positive_number(std::string_view text) {
  const auto number = parse_number<std::int64_t>(text);
  return number > 0 ? number : std::nullopt;
}

// Far beyond any real rate or burst, and small enough to multiply by a minute in nanoseconds.
constexpr std::int64_t kLargestCount = 100'000'000;
constexpr std::size_t kNoLimit = SIZE_MAX;

}  // namespace

std::string zone_name_of(const Directive& use) {
  return std::string(use.name == "limit_conn" ? first_argument(use) : parameter(use, "zone=").value_or(""));
}

Result<> Zones::declare(const Directive& directive) {
  std::string_view size = parameter(directive, "zone=").value_or("");
  const std::string name(take_until(size, ':'));
  if (name.empty() || size.empty() || directive.arguments.size() < 2)
    return refuse(directive, directive.name + " needs a key and zone=NAME:SIZE");
  Zone zone{.directive = &directive};
  if (directive.name == "limit_req_zone") {
    const std::string_view written = parameter(directive, "rate=").value_or("");
    const bool has_unit = written.ends_with("r/s") || written.ends_with("r/m");
    const auto count = positive_number(written.substr(0, written.size() - (has_unit ? 3 : 0)));
    if (!count) {
      return refuse(
          directive,
          fmt::format("'{}' is not a rate that nginx takes, such as rate=10r/s or rate=30r/m", written));
    }
    if (*count > kLargestCount) notes_.add(directive, fmt::format("the rate is cut to {}", kLargestCount));
    zone.count = std::min(*count, kLargestCount);
    if (written.ends_with("r/m")) zone.period = 60 * kSecond;
  }
  if (const auto [other, is_new] = zones_.emplace(name, zone); !is_new)
    return refuse(directive, fmt::format("the zone '{}' is declared at {} too", name,
                                         place_of(*other->second.directive)));
  return {};
}

Result<Use> Zones::request_terms(const Directive& directive, const Zone& zone) {
  std::int64_t burst = 0;
  std::int64_t delay = 0;
  for (std::string_view argument : directive.arguments) {
    const std::string written(argument);
    const std::string_view name = take_until(argument, '=');
    if (const auto number = positive_number(argument); number && (name == "burst" || name == "delay")) {
      (name == "burst" ? burst : delay) = *number;
    } else if (written == "nodelay") {
      delay = kLargestCount;
    } else if (name != "zone") {
      return refuse(directive,
                    fmt::format("'{}' is not zone=NAME, nodelay, or burst= or delay= above 0", written));
    }
  }
  const auto tokens_in = [&](Nanos time) { return std::min(kLargestCount, time / zone.period * zone.count); };
  if (const std::int64_t most = tokens_in(bounds::kRefillTime) - 1; burst > most) {
    notes_.add(directive, fmt::format("the burst is cut to {}", most));
    burst = most;
  }
  std::int64_t waiting = std::max<std::int64_t>(0, burst - delay);
  if (waiting > tokens_in(bounds::kWait)) {
    notes_.add(directive, "no request waits longer than an hour, so more of the burst passes at once");
    waiting = tokens_in(bounds::kWait);
  }
  // A policy rounds a wait down to whole tokens, so it is rounded up here, by less than one.
  const Nanos step = zone.period / zone.count >= kMillisecond ? kMillisecond : 1;
  const Nanos wait = (waiting * (zone.period / step) + zone.count - 1) / zone.count * step;
  return Use{.capacity = static_cast<std::uint64_t>(burst - waiting + 1), .wait = wait};
}

std::vector<Zones::Form> Zones::forms_of(const std::string& name, const Directive& zone) {
  const auto key = variables_.evaluate(zone.arguments[0], zone);
  const auto rules = key ? key_rules_of(*key, zone, notes_) : Failure(key.error());
  if (!rules || rules->empty()) {
    notes_.add(zone, fmt::format("the zone '{}' is left out: {}", name,
                                 rules ? "its key is always empty" : rules.error()));
    return {};
  }
  std::vector<Form> forms;
  for (const KeyRule& rule : *rules) {
    forms.push_back({rules->size() > 1 ? "-" + rule.label() : "", rule.fields(),
                     std::ranges::count(rule.key, Piece::Kind::server_name, &Piece::kind) > 0});
    // An empty $server_name skips the zone only if it is the whole key.
    if (rule.key == std::vector{Piece{Piece::Kind::server_name}}) forms.back().limits[""] = kNoLimit;
  }
  return forms;
}

std::string Zones::unused_name(std::string wish) {
  wish.resize(std::min<std::size_t>(wish.size(), bounds::kNameLength - 10));
  std::ranges::replace_if(wish, [](char c) { return !is_alphanumeric(c) && c != '-' && c != '.'; }, '_');
  std::string name = wish;
  for (std::size_t number = limits_.size() + 1; !names_.insert(name).second; ++number)
    name = fmt::format("{}-{}", wish, number);
  return name;
}

Result<std::vector<Use>> Zones::use(const Directive& directive, const std::string& server_name) {
  const std::string name = zone_name_of(directive);
  if (name.empty()) return refuse(directive, directive.name + " needs a zone");
  const auto found = zones_.find(name);
  if (found == zones_.end() || found->second.directive->name != directive.name + "_zone")
    return refuse(directive, fmt::format("no {}_zone declares the zone '{}'", directive.name, name));
  Zone& zone = found->second;
  Result<Use> terms;
  if (zone.count > 0) {
    terms = request_terms(directive, zone);
  } else if (const auto most = positive_number(directive.arguments.back());
             directive.arguments.size() == 2 && most && *most <= 65535) {
    terms->capacity = static_cast<std::uint64_t>(*most);
  } else {
    return refuse(directive, "limit_conn needs a zone and a number from 1 to 65535");
  }
  RLBPF_CHECK(terms);

  if (!zone.forms) zone.forms = forms_of(name, *zone.directive);
  std::vector<Use> uses;
  for (Form& form : *zone.forms) {
    const std::string server = form.is_per_server ? server_name : "";
    const auto [limit, is_new] = form.limits.try_emplace(server, limits_.size());
    if (is_new) {
      limits_.push_back(
          {unused_name(name + form.label + (server.empty() ? "" : "-") + server), zone.directive,
           zone.count > 0 ? fmt::format("{}/{}", zone.count, zone.period == kSecond ? 's' : 'm') : "",
           &form.fields});
    }
    terms->limit = limit->second;
    if (terms->limit != kNoLimit) uses.push_back(*terms);
  }
  return uses;
}

void Zones::note_unused() {
  for (const auto& [name, zone] : zones_) {
    if (!zone.forms)
      notes_.add(*zone.directive, fmt::format("the zone '{}' is left out: nothing uses it", name));
  }
}

}  // namespace rlbpf::nginx
