#include "replay/replay.hpp"

#include <cmath>
#include <numeric>

#include "base/text.hpp"
#include "control/explain.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kTopClients = 10;
constexpr Nanos kMostSlots = 60;
// Each divides the next, so that slots merge exactly.
constexpr std::array kSlotWidths{kSecond,      5 * kSecond,  15 * kSecond, kMinute,    5 * kMinute,
                                 15 * kMinute, 30 * kMinute, kHour,        3 * kHour,  6 * kHour,
                                 kDay,         7 * kDay,     28 * kDay,    364 * kDay, 3640 * kDay};

// The header that a part of a key is read from, if any.
std::string header_of(const KeyPart& part) {
  return part.kind == KeyPart::Kind::cookie ? "cookie"
         : !part.header_name().empty()      ? lowered(part.header_name())
                                            : "";
}

std::vector<std::string> headers_of(const RouteMatch& match) {
  std::vector<std::string> names;
  names.reserve(match.headers.size() + 1);
  for (const HeaderTest& test : match.headers) names.push_back(lowered(test.name));
  if (!match.content_types.empty()) names.emplace_back("content-type");
  return names;
}

// Rounded up to three digits.
std::string describe_need(const Demand& demand, double share) {
  const Demand::Need need = demand.sparing(share);
  const Meter& meter = demand.meter();
  if (need.burst > meter.capacity) return fmt::format("a burst of {}", need.burst);
  if (need.count <= 0) return "any rate";
  const double scale = meter.algorithm == Algorithm::token_bucket
                           ? std::max(1.0, std::pow(10, 2 - std::floor(std::log10(need.count))))
                           : 1;
  return Rate{std::ceil(need.count * scale - 1e-6) / scale, meter.period}.to_string();
}

void add_clients(google::protobuf::RepeatedPtrField<v1::Simulation::Client>& out,
                 const HeavyHitters& hitters) {
  for (const HeavyHitters::Item& item : hitters.heaviest(kTopClients)) {
    v1::Simulation::Client& client = *out.Add();
    client.set_client(printable(item.label, 80));
    client.set_count(item.total);
  }
}

}  // namespace

std::shared_ptr<const Policy> Replay::adapt(const std::shared_ptr<Policy>& policy,
                                            std::vector<std::string>& notes) {
  bool watches = false;
  bool checks_tokens = false;
  const auto enforce = [&](auto& mode) {
    if (mode != Mode::detect && mode != Mode::shadow) return;
    mode = Mode::block;
    watches = true;
  };
  enforce(policy->mode);
  if (std::ranges::any_of(policy->routes,
                          [](const Route& route) { return route.match.is_https.has_value(); }))
    notes.emplace_back("every request is taken to have come by https");
  for (Route& route : policy->routes) {
    enforce(route.mode);
    checks_tokens |= std::exchange(route.jwt, nullptr) != nullptr;
  }
  for (Limit& limit : policy->limits) {
    enforce(limit.mode);
    limit.missing_key = limit.missing_key == MissingKey::reject ? MissingKey::skip : limit.missing_key;
    if (limit.algorithm == Algorithm::concurrency)
      notes.push_back(
          fmt::format("{} needs to know how long requests overlap, so it is not simulated", limit.name));
  }
  if (watches) notes.emplace_back("detect and shadow are replayed as block");
  if (checks_tokens) notes.emplace_back("a log holds no tokens, so jwt is not checked");
  if (!policy->enabled) notes.emplace_back("the policy is not enabled, so it limits nothing");
  if (!policy->packets.empty())
    notes.emplace_back("a log holds no packets, so packet rules are not simulated");
  return policy;
}

Replay::Replay(const std::shared_ptr<Policy>& policy, std::string host)
    : default_host_(std::move(host)),
      ruleset_(adapt(policy, notes_), table_, 0),
      convict_([this](Address client, const Limit& limit, bool, Nanos now) {
        return convict(client, limit, now);
      }) {
  reads_headers_ = !policy->client_ip.trusted_proxies.empty() || policy->client_ip.trusted_hops > 0U ||
                   std::ranges::any_of(policy->routes,
                                       [](const Route& route) { return !headers_of(route.match).empty(); });
  for (const CompiledLimit& compiled : ruleset_.limits()) {
    reads_headers_ |= std::ranges::any_of(compiled.limit->key,
                                          [](const KeyPart& part) { return !header_of(part).empty(); });
    LimitRecord& record = limits_.emplace_back();
    for (const Meter& meter : compiled.meters) {
      if (meter.algorithm != Algorithm::concurrency && !compiled.limit->keys)
        record.demands.emplace_back(meter);
    }
  }
}

Request Replay::request_of(const LoggedRequest& logged) {
  std::string_view target = logged.texts[LoggedRequest::kTarget];
  std::string_view authority =
      logged.texts[LoggedRequest::kHost].empty() ? default_host_ : logged.texts[LoggedRequest::kHost];
  if (!target.starts_with('/') && target.contains("://")) authority = take_authority(target);
  if (authority.empty() || !normalise_host(authority, host_)) host_.clear();
  const std::string_view path = take_until(target, '?');
  saw_host_ |= !host_.empty();
  saw_query_ |= !target.empty();

  headers_.clear();
  if (reads_headers_) {
    saw_proxy_ = saw_proxy_ || ruleset_.clients().trusts(logged.client);
    headers_ = {{"referer", logged.texts[LoggedRequest::kReferer]},
                {"user-agent", logged.texts[LoggedRequest::kUserAgent]},
                {"x-forwarded-for", logged.texts[LoggedRequest::kForwardedFor]}};
    for (std::string_view rest = logged.texts[LoggedRequest::kOtherHeaders]; !rest.empty();)
      headers_.push_back({take_until(rest, ':'), take_until(rest, '\n')});
    std::erase_if(headers_, [](const Header& header) { return header.value.empty(); });
    for (const Header& header : headers_) {
      if (headers_seen_.size() < 1000 && !headers_seen_.contains(header.name))
        headers_seen_.emplace(header.name);
    }
  }
  return {logged.texts[LoggedRequest::kMethod], host_, path, target, headers_, logged.client, true};
}

void Replay::play(const LoggedRequest& logged) {
  const Instant now{logged.time, logged.time};
  decision_.begin(ruleset_, request_of(logged), now);
  const auto record_of = [&](const Step& step) -> LimitRecord& {
    return limits_[step.charge->limit - ruleset_.limits().data()];
  };
  for (const Step& step : decision_.transaction().steps()) {
    for (Demand& demand : record_of(step).demands) {
      if (step.objection == Verdict::pass && demand.meter().period == step.counter.meter.period)
        demand.add(step.counter.fingerprint, logged.time);
    }
  }
  decision_.advance(now);
  if (const Step* refusal = decision_.transaction().refusal();
      refusal != nullptr && refusal->objection == Verdict::limited) {
    const Key& key = refusal->charge->key;
    record_of(*refusal).refused.add(key.hash(table_), 1, 1, [&] { return key.label(); });
    decision_.count_strikes(now, convict_);
  }
  ++verdicts_.at(std::to_underlying(decision_.verdict()));
  chart(logged.time, decision_.verdict() != Verdict::pass);
  if (logged.time < next_sweep_) return;
  next_sweep_ = logged.time + kMinute;
  bans_.remove_if([&](const Ban& ban) { return ban.until <= logged.time; });
}

Nanos Replay::convict(Address client, const Limit& limit, Nanos now) {
  if (client.is_loopback() || ruleset_.clients().is_listed(client)) return 0;
  const Key key{.address = ruleset_.policy().client_of(client)};
  const Nanos length = bans_.sentence(key.address, *limit.ban, now, false).value_or(0);
  if (length == 0 || !bans_.put({key.address, now + length, length, limit.name})) return 0;
  ++bans_made_;
  banned_.add(key.hash(table_), 1, 0, [&] { return key.label(); });
  return length;
}

void Replay::chart(Nanos time, bool refused) {
  if (slots_.empty()) first_ = time;
  last_ = time;
  while (time - first_ >= (kMostSlots - 1) * kSlotWidths.at(slot_scale_)) {
    const Nanos width = kSlotWidths.at(++slot_scale_);
    for (const auto& [start, slot] : std::exchange(slots_, {})) {
      slots_[start - start % width].requests += slot.requests;
      slots_[start - start % width].refused += slot.refused;
    }
  }
  const Nanos width = kSlotWidths.at(slot_scale_);
  Slot& slot = !slots_.empty() && time < slots_.rbegin()->first + width ? slots_.rbegin()->second
                                                                        : slots_[time - time % width];
  ++slot.requests;
  slot.refused += refused ? 1 : 0;
}

void Replay::note_what_is_lacking(v1::Simulation& out) const {
  constexpr int kMostNotes = 20;
  const auto note = [&](const std::string& who, std::string_view what) {
    if (out.notes_size() < kMostNotes)
      out.add_notes(printable(fmt::format("{} needs {}, which the log lacks{}", who, what,
                                          what == "the host" ? "; --host gives one" : "")));
  };
  const ClientIpRule& client_ip = ruleset_.policy().client_ip;
  if (saw_proxy_ && !headers_seen_.contains(lowered(client_ip.header))) note("client_ip", client_ip.header);
  for (const Limit& limit : ruleset_.policy().limits) {
    for (const KeyPart& part : limit.key) {
      const std::string header = header_of(part);
      if (part.kind == KeyPart::Kind::host && !saw_host_) note(limit.name, "the host");
      if (part.kind == KeyPart::Kind::claim || (part.kind == KeyPart::Kind::query && !saw_query_) ||
          (!header.empty() && !headers_seen_.contains(header)))
        note(limit.name, part.to_string());
    }
  }
  for (const Route& route : ruleset_.policy().routes) {
    const std::string who = "the route at " + route.origin.to_string();
    if (!saw_host_ && !route.match.hosts.empty() && route.match.hosts.front() != "*") note(who, "the host");
    for (const std::string& header : headers_of(route.match)) {
      if (!headers_seen_.contains(header)) note(who, "the header " + header);
    }
  }
}

v1::Simulation Replay::report() const {
  const auto count = [&](Verdict verdict) { return verdicts_.at(std::to_underlying(verdict)); };
  v1::Simulation out;
  out.set_requests(std::reduce(verdicts_.begin(), verdicts_.end()));
  out.set_limited(count(Verdict::limited));
  out.set_banned(count(Verdict::banned));
  out.set_denied(out.requests() - out.limited() - out.banned() - count(Verdict::pass));
  out.set_bans(bans_made_);
  add_clients(*out.mutable_banned_clients(), banned_);
  for (const std::string& note : notes_) out.add_notes(note);
  note_what_is_lacking(out);

  for (std::size_t i = 0; i < limits_.size(); ++i) {
    const CompiledLimit& compiled = ruleset_.limits()[i];
    v1::Simulation::Limit& limit = *out.add_limits();
    limit.set_name(compiled.limit->name);
    limit.set_allowed(compiled.counters->allowed);
    limit.set_limited(compiled.counters->limited);
    add_clients(*limit.mutable_top_clients(), limits_[i].refused);
    for (const Demand& demand : limits_[i].demands) {
      if (demand.keys() == 0) continue;
      v1::Simulation::Window& window = *limit.add_windows();
      window.set_rate(describe_meter(demand.meter()));
      window.set_clients(demand.keys());
      window.set_sampled(demand.is_sampled());
      window.set_spares_99_percent(describe_need(demand, 0.99));
      window.set_spares_99_9_percent(describe_need(demand, 0.999));
    }
  }
  if (slots_.empty()) return out;
  out.set_first(format_utc(first_));
  out.set_last(format_utc(last_));
  const Nanos width = kSlotWidths.at(slot_scale_);
  out.set_slot_seconds(width / kSecond);
  for (Nanos start = slots_.begin()->first; start <= last_; start += width) {
    const Slot slot = slots_.contains(start) ? slots_.at(start) : Slot();
    v1::Simulation::Slot& shown = *out.add_chart();
    shown.set_start(format_utc(start));
    shown.set_requests(slot.requests);
    shown.set_refused(slot.refused);
  }
  return out;
}

}  // namespace rlbpf
