#include "limiter/decision.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "policy/key_directory.hpp"

namespace rlbpf {
namespace {

void increment(std::atomic<std::uint64_t>& counter) { counter.fetch_add(1, std::memory_order_relaxed); }

bool holds_place(const Step& step) {
  return step.counter.meter.algorithm == Algorithm::concurrency && step.state == Step::State::charged &&
         step.outcome.allowed;
}

bool limit_objects(std::span<const Step> steps, const CompiledLimit* limit) {
  return std::ranges::any_of(
      steps, [&](const Step& step) { return step.limit == limit && step.objection != Verdict::pass; });
}

}  // namespace

void Decision::plan(const Ruleset& ruleset, const Request& request, Instant now) {
  release();
  ruleset_ = &ruleset;
  keys_.clear();
  next_ = 0;
  verdict_ = overlooked_ = Verdict::pass;
  started_ = doomed_ = failed_open_ = false;
  fallback_.reset();
  banned_for_ = 0;

  const Policy& policy = ruleset.policy();
  client_ = ruleset.clients().find(request);
  find_routes(request);
  if (!policy.enabled) return;
  const Access access = ruleset.access(client_.address);
  if (access == Access::deny) object(Verdict::denied, policy.mode);
  if (bans_ != nullptr && access != Access::allow && verdict_ == Verdict::pass)
    banned_for_ = bans_->time_left(client_.address, now.steady);
  if (banned_for_ > 0) verdict_ = Verdict::banned;
  if (route_ == nullptr || verdict_ != Verdict::pass) return;
  plan_route(*route_, request, access != Access::allow, now);
  if (second_route_ != nullptr) plan_route(*second_route_, request, access != Access::allow, now);
}

void Decision::find_routes(const Request& request) {
  route_ = ruleset_->router().find(request);
  if (request.literal_path.empty()) return;
  Request literal = request;
  literal.path = request.literal_path;
  const Route* other = ruleset_->router().find(literal);
  if (other != route_) (route_ == nullptr ? route_ : second_route_) = other;
}

void Decision::plan_route(const Route& route, const Request& request, bool limited, Instant now) {
  const Policy& policy = ruleset_->policy();
  claims_.clear();
  if (route.jwt) check_token(*route.jwt, request, route.mode.value_or(policy.mode), now);
  if (!limited) return;
  const KeySource source{request, policy.client_of(client_.address), claims_, route.jwt.get()};
  for (const std::size_t index : route.limits) {
    if (&route == route_ || std::ranges::count(route_->limits, index) == 0)
      plan_limit(route, ruleset_->limits()[index], source, now);
  }
}

void Decision::object(Verdict objection, Mode mode) {
  if (mode != Mode::off) (mode == Mode::block ? verdict_ : overlooked_) = objection;
}

// With several tokens, the backend might believe another than the one that was checked.
void Decision::check_token(const JwtVerifier& jwt, const Request& request, Mode mode, Instant now) {
  if (mode == Mode::off) return;
  const auto carries_token = [&](const Header& header) {
    return equals_ignoring_case(header.name, jwt.header_name);
  };
  std::optional<Claims> claims;
  if (std::ranges::count_if(request.headers, carries_token) == 1)
    claims = jwt.verify(std::ranges::find_if(request.headers, carries_token)->value, now.wall);
  if (!claims) return object(Verdict::bad_token, mode);
  claims_ = std::move(*claims);
}

void Decision::plan_limit(const Route& route, const CompiledLimit& compiled, const KeySource& source,
                          Instant now) {
  const Limit& limit = *compiled.limit;
  const Mode mode = ruleset_->policy().mode_of(route, limit);
  if (mode == Mode::off || limit.exempt.contains(client_.address)) return;
  const auto reject = [&](Verdict objection) {
    steps_.push_back({.limit = &compiled, .mode = mode, .objection = objection});
  };

  const std::size_t first_key = keys_.size();
  const KeySearch search = find_keys(limit.key, source, keys_);
  if (search == KeySearch::too_many) reject(Verdict::ambiguous);
  if (search == KeySearch::missing && limit.missing_key == MissingKey::reject) reject(Verdict::bad_key);
  if (search == KeySearch::missing && limit.missing_key == MissingKey::ip)
    keys_.push_back({.address = source.client});

  for (std::size_t index = first_key; index < keys_.size(); ++index) {
    Key& key = keys_[index];
    const bool looks_up = limit.keys && search == KeySearch::found;
    const KeyDirectory::Entry* entry =
        looks_up ? look_up(*limit.keys, key, source.request, now.wall) : nullptr;
    if (looks_up && entry == nullptr && limit.unknown_keys != UnknownKeys::use_default) {
      if (limit.unknown_keys == UnknownKeys::reject) reject(Verdict::bad_key);
      continue;
    }
    const std::vector<Meter>& meters = compiled.meters_for(key, entry);
    const std::uint64_t hash = key.hash(table_);
    for (const Meter& meter : meters) {
      steps_.push_back({.limit = &compiled,
                        .mode = mode,
                        .fail_mode = route.fail_mode.value_or(limit.fail_mode),
                        .key = index,
                        .counter = compiled.counter(hash, meter),
                        .shared = store_ != nullptr && limit.sync != Sync::local});
    }
  }
}

bool Decision::is_known_to_refuse(const Step& step, Instant now) {
  if (!step.enforced()) return false;
  if (step.objection != Verdict::pass) return true;
  if (step.shared) return store_->known_refusal(step.counter, now.steady).has_value();
  return !table_.peek(step.counter.fingerprint, step.counter.meter, now).allowed;
}

// Steps after a refusal are only looked at, for a true Retry-After. So are those before a refusal that is
// known to come: a blocked client must not hold even for a moment the tokens of a limit that others share.
bool Decision::should_charge(const Step& step) const {
  return refusal_ == nullptr && (!doomed_ || step.counter.meter.count_denied);
}

// Whether an earlier step has left this one nothing to add.
bool Decision::is_moot(const Step& step) const {
  if (refusal_ == nullptr) return !step.enforced() && limit_objects(steps().first(next_), step.limit);
  return !step.enforced() || step.objection != Verdict::pass || refusal_->objection != Verdict::limited;
}

std::optional<SharedQuestion> Decision::advance(Instant now) {
  if (!std::exchange(started_, true) && steps_.size() > 1) {
    doomed_ = std::ranges::any_of(steps_.begin() + 1, steps_.end(),
                                  [&](const Step& step) { return is_known_to_refuse(step, now); });
  }
  while (true) {
    for (; next_ < steps_.size(); ++next_) {
      if (!try_step(steps_[next_], now)) return question_for(steps_[next_]);
    }
    if (refusal_ != nullptr || !doomed_) break;
    // The expected refusal lapsed meanwhile, so what was only looked at must be charged after all.
    doomed_ = false;
    next_ = 0;
  }
  settle(now);
  return std::nullopt;
}

bool Decision::try_step(Step& step, Instant now) {
  if (step.state == Step::State::charged || step.state == Step::State::skipped) return true;
  if (is_moot(step)) {
    step.state = Step::State::skipped;
    step.objection = Verdict::pass;
  } else if (step.objection != Verdict::pass && step.state == Step::State::pending) {
    step.state = Step::State::skipped;
    if (step.enforced()) refusal_ = &step;
  } else if (!step.shared) {
    count_here(step, now);
  } else if (should_charge(step)) {
    if (const auto outcome = store_->charge_in_hand(step.counter, now.steady)) {
      record(step, *outcome, Step::State::charged);
    } else if (store_->available() && !fallback_) {
      return false;
    } else {
      handle_store_failure(step, now);
    }
  } else if (const auto known = store_->known_refusal(step.counter, now.steady)) {
    record(step, *known, Step::State::peeked);
  } else if (!store_->available()) {
    handle_store_failure(step, now);
  } else if (refusal_ != nullptr && refusal_->outcome.fresh) {
    // Only beside a refusal fresh from the store, so that a flood of them costs no further calls.
    return false;
  }
  return true;
}

void Decision::answer(std::optional<Outcome> outcome, Instant now) {
  Step& step = steps_[next_++];
  if (outcome) {
    record(step, *outcome, should_charge(step) ? Step::State::charged : Step::State::peeked);
  } else {
    handle_store_failure(step, now);
  }
}

SharedQuestion Decision::question_for(const Step& step) const {
  return {step.counter, step.limit->shared_name(keys_[step.key]), should_charge(step)};
}

void Decision::count_here(Step& step, Instant now) {
  if (should_charge(step)) {
    record(step, table_.charge(step.counter.fingerprint, step.counter.meter, now), Step::State::charged);
  } else {
    record(step, table_.peek(step.counter.fingerprint, step.counter.meter, now), Step::State::peeked);
  }
}

void Decision::handle_store_failure(Step& step, Instant now) {
  const FailMode mode = step.fail_mode;
  fallback_ = std::max(fallback_.value_or(mode), mode);
  if (mode == FailMode::local) {
    step.shared = false;
    count_here(step, now);
    return;
  }
  step.state = Step::State::skipped;
  if (mode == FailMode::open || !step.enforced()) {
    failed_open_ = true;
  } else if (refusal_ == nullptr) {
    step.objection = Verdict::unavailable;
    refusal_ = &step;
  }
}

void Decision::record(Step& step, Outcome outcome, Step::State state) {
  if (state == Step::State::peeked) ++outcome.count;
  step.outcome = outcome;
  step.state = state;
  step.objection = outcome.allowed || refusal_ != nullptr ? Verdict::pass : Verdict::limited;
  if (step.objection == Verdict::limited && step.enforced()) refusal_ = &step;
}

void Decision::take_back(Step& step, Instant now) {
  if (step.state != Step::State::charged || !step.outcome.allowed || step.counter.meter.count_denied) return;
  if (step.shared) {
    store_->refund(question_for(step), step.outcome.receipt, now.steady);
  } else {
    table_.refund(step.counter.fingerprint, step.counter.meter, step.outcome.receipt);
  }
  step.state = Step::State::skipped;
}

void Decision::settle(Instant now) {
  if (refusal_ != nullptr) {
    if (verdict_ == Verdict::pass) verdict_ = refusal_->objection;
    failed_open_ = false;
    increment(refusal_->limit->counters->limited);
    for (Step& step : steps_) take_back(step, now);
    return;
  }
  const CompiledLimit* counted = nullptr;
  const CompiledLimit* detected = nullptr;
  for (Step& step : steps_) {
    // A limit that only watches must be charged as if it blocked, or it would report too much.
    if (!step.enforced() && limit_objects(steps_, step.limit)) take_back(step, now);
    LimitCounters& counters = *step.limit->counters;
    if (std::exchange(counted, step.limit) != step.limit) increment(counters.allowed);
    if (step.objection != Verdict::pass && std::exchange(detected, step.limit) != step.limit) {
      increment(step.mode == Mode::detect ? counters.detected : counters.shadowed);
    }
  }
}

// An address that the client could choose would let it have anyone banned.
void Decision::count_strikes(Instant now, const Convict& convict) {
  if (client_.source == Client::Source::claimed) return;
  const CompiledLimit* struck = nullptr;
  for (const Step& step : steps_) {
    const Limit& limit = *step.limit->limit;
    if (step.objection != Verdict::limited || !limit.ban || std::exchange(struck, step.limit) == step.limit)
      continue;
    const Meter strikes{.algorithm = Algorithm::sliding_window,
                        .capacity = limit.ban->after,
                        .period = limit.ban->within,
                        .identity = -1};
    const Key client{.address = ruleset_->policy().client_of(client_.address)};
    const Fingerprint key = KeyTable::fingerprint(step.limit->identity, client.hash(table_), strikes);
    if (table_.charge(key, strikes, now).count < strikes.capacity) continue;
    table_.erase(key);
    banned_for_ = std::max(banned_for_, convict(client_.address, limit, !step.enforced(), now.steady));
  }
}

void Decision::release() {
  for (const Step& step : steps_) {
    if (holds_place(step)) table_.refund(step.counter.fingerprint, step.counter.meter, 0);
  }
  steps_.clear();
  refusal_ = nullptr;
  route_ = second_route_ = nullptr;
}

const Step* Decision::tightest() const {
  if (refusal_ != nullptr) return refusal_->objection == Verdict::limited ? refusal_ : nullptr;
  const auto share_left = [](const Step& step) {
    return static_cast<double>(step.outcome.remaining(step.counter.meter)) /
           static_cast<double>(step.counter.meter.capacity);
  };
  const Step* tightest = nullptr;
  for (const Step& step : steps_) {
    if (!step.enforced() || step.state != Step::State::charged || holds_place(step)) continue;
    if (tightest == nullptr || share_left(step) < share_left(*tightest)) tightest = &step;
  }
  return tightest;
}

Nanos Decision::retry_after() const {
  Nanos longest = banned_for_;
  for (const Step& step : steps_) {
    if (step.enforced() && step.state != Step::State::skipped)
      longest = std::max(longest, step.outcome.retry_after);
  }
  return longest;
}

}  // namespace rlbpf
