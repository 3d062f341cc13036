#include "replay/replay.hpp"

#include <cmath>
#include <limits>
#include <numeric>

#include "base/text.hpp"
#include "control/wording.hpp"
#include "policy/bounds.hpp"
#include "policy/normalise.hpp"
#include "proxy/options.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kTopClients = 10;
constexpr Nanos kMostSlots = 60;
// Each divides the next, so that slots merge exactly.
constexpr std::array kSlotWidths{kSecond,      5 * kSecond,  15 * kSecond, kMinute,    5 * kMinute,
                                 15 * kMinute, 30 * kMinute, kHour,        3 * kHour,  6 * kHour,
                                 kDay,         7 * kDay,     28 * kDay,    364 * kDay, 3640 * kDay};

constexpr int kClientLeft = 499;

bool makes_requests_wait(const Policy& policy) {
  const auto has_own_wait = [](const Route& route) {
    return std::ranges::any_of(route.terms, [](const RouteTerms& terms) { return terms.wait > 0; });
  };
  return std::ranges::any_of(policy.limits, [](const Limit& limit) { return limit.wait > 0; }) ||
         std::ranges::any_of(policy.routes, has_own_wait);
}

// Where keys or routes have budgets of their own, no one rate decides who is spared.
bool has_one_budget(const CompiledLimit& compiled) {
  return !compiled.limit->keys && std::ranges::none_of(compiled.meters_by_route, [](const auto& entry) {
    return entry.first->capacity.has_value();
  });
}

// Tells `settlement` all that a log knows. Only the number of a response's bytes is read, so any will do.
void act_out(const LoggedEnding& ending, Settlement& settlement) {
  static std::array<char, 16 << 20> filler;
  const int status = ending.status == kClientLeft ? 0 : ending.status.value_or(0);
  if (status != 0 && ending.response_bytes) {
    settlement.note_head(status, {});
    for (std::uint64_t left = std::min<std::uint64_t>(*ending.response_bytes, bounds::kCost); left > 0;) {
      const std::size_t size = std::min<std::uint64_t>(left, filler.size());
      settlement.note_body({filler.data(), size});
      left -= size;
    }
    settlement.note_end({});
  } else {
    settlement.note_own_error(status);  // a status, with no response to read
  }
  settlement.note_backend_reached();
  settlement.close();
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

Replay::Replay(const std::shared_ptr<Policy>& policy, std::string host)
    : notes_(adapt_to_logs(*policy)),
      default_host_(std::move(host)),
      ruleset_(policy, table_, 0),
      convict_([this](Address client, const Limit& limit, bool, Nanos now) {
        return convict(client, limit, now);
      }),
      reads_headers_(reads_logged_headers(*policy)),
      has_costs_(std::ranges::any_of(ruleset_.limits(), &CompiledLimit::has_costs)) {
  if (makes_requests_wait(*policy)) room_.emplace(ProxyBounds().waiting, ProxyBounds().waiting_per_client);
  for (const CompiledLimit& compiled : ruleset_.limits()) {
    LimitRecord& record = limits_.emplace_back();
    for (const Meter& meter : compiled.meters) {
      if (meter.algorithm != Algorithm::concurrency && has_one_budget(compiled))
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
  seen_.host |= !host_.empty();
  seen_.query |= !target.empty();

  headers_.clear();
  if (reads_headers_) {
    seen_.trusted_proxy = seen_.trusted_proxy || ruleset_.clients().trusts(logged.client);
    headers_ = {{"referer", logged.texts[LoggedRequest::kReferer]},
                {"user-agent", logged.texts[LoggedRequest::kUserAgent]},
                {"x-forwarded-for", logged.texts[LoggedRequest::kForwardedFor]}};
    for (std::string_view rest = logged.texts[LoggedRequest::kOtherHeaders]; !rest.empty();)
      headers_.push_back({take_until(rest, ':'), take_until(rest, '\n')});
    std::erase_if(headers_, [](const Header& header) { return header.value.empty(); });
    for (const Header& header : headers_) {
      if (seen_.headers.size() < 1000 && !seen_.headers.contains(header.name))
        seen_.headers.emplace(header.name);
    }
  }
  return {logged.texts[LoggedRequest::kMethod], host_, path, target, headers_, logged.client, true};
}

void Replay::play(const LoggedRequest& logged) {
  if (!turns_.empty()) resume_until(logged.time);
  Visit& visit = idle_.empty() ? add_visit() : *idle_.back();
  visit.arrived = now_ = logged.time;
  Request request = request_of(logged);
  LoggedEnding ending;
  if (has_costs_) {
    ending = LoggedEnding::parse(logged.texts[LoggedRequest::kEnding]);
    request.body.length = ending.request_bytes;
    seen_.status |= ending.status.has_value();
    seen_.response_bytes |= ending.response_bytes.has_value();
    seen_.request_bytes |= ending.request_bytes.has_value();
  }
  visit.decision.begin(ruleset_, request, {now_, now_});
  if (has_costs_) {
    visit.settlement.begin(visit.decision.plan().charges);
    act_out(ending, visit.settlement);
  }
  add_demand(visit);
  chart(now_);
  if (!advance(visit)) idle_.pop_back();
  if (now_ < next_sweep_) return;
  next_sweep_ = now_ + kMinute;
  bans_.remove_if([&](const Ban& ban) { return ban.until <= now_; });
}

Replay::Visit& Replay::add_visit() {
  Visit& visit = visits_.emplace_back(table_, bans_, room_ ? &*room_ : nullptr);
  visit.decision.on_nudge([this, &visit] {
    // Not twice at one instant, or two lines could nudge each other while the clock stands still.
    const Nanos time = std::max(now_, visit.tried + kMicrosecond);
    if (!visit.turn || (*visit.turn)->first <= time) return;
    turns_.erase(*visit.turn);
    visit.turn = turns_.emplace(time, &visit);
  });
  return *idle_.emplace_back(&visit);
}

void Replay::add_demand(const Visit& visit) {
  for (const Step& step : visit.decision.transaction().steps()) {
    const Charge& charge = *step.charge;
    for (Demand& demand : record_of(step).demands) {
      if (step.objection != Verdict::pass || demand.meter().period != step.counter.meter.period) continue;
      demand.add(step.counter.fingerprint, now_, charge.cost,
                 has_costs_ ? visit.settlement.cost_of(charge).value_or(charge.cost) : 1);
    }
  }
}

bool Replay::advance(Visit& visit) {
  Decision& decision = visit.decision;
  const Instant now{now_, now_};
  visit.tried = now_;
  if (!decision.advance(now)) {
    visit.turn = turns_.emplace(decision.transaction().resume_at(), &visit);
    return false;
  }
  if (const Step* refusal = decision.transaction().refusal();
      refusal != nullptr && refusal->objection == Verdict::limited) {
    const Key& key = refusal->charge->key;
    record_of(*refusal).refused.add(key.hash(table_), 1, 1, [&] { return key.label(); });
    decision.count_strikes(now, convict_);
  }
  const Verdict verdict = decision.verdict();
  ++verdicts_.at(std::to_underlying(verdict));
  if (verdict != Verdict::pass) {
    ++slot_at(visit.arrived).refused;
  } else if (const Nanos wait = now_ - visit.arrived; wait > 0) {
    waits_ = {waits_.count + 1, waits_.seconds + to_seconds(wait), std::max(waits_.longest, wait)};
  }
  if (decision.transaction().is_unsettled()) decision.settle(visit.settlement, now);
  if (room_) decision.release();
  return true;
}

void Replay::resume_until(Nanos time) {
  while (!turns_.empty() && turns_.begin()->first <= time) {
    Visit& visit = *turns_.begin()->second;
    now_ = std::max(now_, turns_.begin()->first);
    turns_.erase(*std::exchange(visit.turn, std::nullopt));
    if (advance(visit)) idle_.push_back(&visit);
  }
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

void Replay::chart(Nanos time) {
  if (slots_.empty()) first_ = time;
  last_ = time;
  while (time - first_ >= (kMostSlots - 1) * kSlotWidths.at(slot_scale_)) {
    const Nanos width = kSlotWidths.at(++slot_scale_);
    for (const auto& [start, slot] : std::exchange(slots_, {})) {
      slots_[start - start % width].requests += slot.requests;
      slots_[start - start % width].refused += slot.refused;
    }
  }
  ++slot_at(time).requests;
}

Replay::Slot& Replay::slot_at(Nanos time) {
  const Nanos width = kSlotWidths.at(slot_scale_);
  const bool is_in_last =
      !slots_.empty() && time >= slots_.rbegin()->first && time < slots_.rbegin()->first + width;
  return is_in_last ? slots_.rbegin()->second : slots_[time - time % width];
}

v1::Simulation Replay::finish() {
  resume_until(std::numeric_limits<Nanos>::max());
  const auto count = [&](Verdict verdict) { return verdicts_.at(std::to_underlying(verdict)); };
  v1::Simulation out;
  out.set_requests(std::reduce(verdicts_.begin(), verdicts_.end()));
  out.set_limited(count(Verdict::limited));
  out.set_banned(count(Verdict::banned));
  out.set_denied(out.requests() - out.limited() - out.banned() - count(Verdict::pass));
  out.set_bans(bans_made_);
  add_clients(*out.mutable_banned_clients(), banned_);
  for (const std::string& note : notes_) out.add_notes(note);
  for (const std::string& note : find_log_gaps(ruleset_.policy(), seen_)) out.add_notes(note);
  if (room_ && room_->turned_away() > 0)
    out.add_notes(fmt::format(
        "{} requests found no room to wait, at the default --max-waiting and --max-client-waiting",
        room_->turned_away()));
  out.set_waited(waits_.count);
  out.set_mean_wait_seconds(waits_.count == 0 ? 0 : waits_.seconds / static_cast<double>(waits_.count));
  out.set_longest_wait_seconds(to_seconds(waits_.longest));

  for (std::size_t i = 0; i < limits_.size(); ++i) {
    const CompiledLimit& compiled = ruleset_.limits()[i];
    v1::Simulation::Limit& limit = *out.add_limits();
    limit.set_name(compiled.limit->name);
    limit.set_allowed(compiled.counters->allowed);
    limit.set_limited(compiled.counters->limited);
    limit.set_cost(compiled.counters->cost);
    limit.set_delayed(compiled.counters->delayed);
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
