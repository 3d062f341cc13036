#include "fleet/loan_book.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kDebtsInATick = 4;  // of each shard
constexpr Nanos kPauseAfterFailure = 100 * kMillisecond;

// The fingerprint under which a key's share is counted. It is in the key's own shard, and odd as all
// fingerprints are.
Fingerprint share_of(Fingerprint key) { return key ^ 0x9e3779b97f4a7c00ULL; }

std::uint32_t tag_of(Fingerprint key) { return static_cast<std::uint32_t>(key); }

}  // namespace

std::optional<Outcome> LoanBook::known_refusal(const SharedKey& key, std::int64_t amount, Nanos now) {
  Shard& shard = shard_of(key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  const auto entry = shard.accounts.find(key.fingerprint);
  if (entry == shard.accounts.end()) return std::nullopt;
  entry->second.account.follow(key);
  return entry->second.account.known_refusal(amount, now);
}

std::optional<Outcome> LoanBook::charge_in_hand(const SharedKey& key, std::int64_t amount, Name name,
                                                Nanos now) {
  Shard& shard = shard_of(key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  if (const auto entry = shard.accounts.find(key.fingerprint); entry != shard.accounts.end()) {
    entry->second.account.follow(key);
    if (const std::optional<Outcome> outcome = entry->second.account.charge_in_hand(amount, now)) {
      advance(shard, entry, now);
      return outcome;
    }
    if (entry->second.account.has_unreported()) return std::nullopt;
  }
  // No further share until the store has heard of the last.
  if (!key.has_share() || shard.debts.contains(key.fingerprint)) return std::nullopt;
  return charge_share(shard, key, amount, name, now);
}

bool LoanBook::seems_spent(const SharedKey& key, std::int64_t amount, Nanos now) {
  Shard& shard = shard_of(key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  if (const auto entry = shard.accounts.find(key.fingerprint); entry != shard.accounts.end())
    amount += entry->second.account.awaited();
  return table_.peek(key.fingerprint, key.meter, on_store_clock(shard.catch_up(now))).count + amount >
         key.meter.capacity;
}

std::optional<Outcome> LoanBook::charge_share(Shard& shard, const SharedKey& key, std::int64_t amount,
                                              Name name, Nanos now) {
  const std::optional<Meter> share = shares_.of(key.meter, now);
  if (!share) return std::nullopt;
  const Instant instant = on_store_clock(now);
  const Outcome known = table_.peek(key.fingerprint, key.meter, instant);
  if (known.count >= share->capacity) return std::nullopt;
  Outcome outcome = table_.charge(share_of(key.fingerprint), *share, instant, amount);
  if (!outcome.allowed) {
    // The key has passed its share. From here the store counts it, with what it has had so far.
    table_.erase(share_of(key.fingerprint));
    if (outcome.count > amount) owe(shard, key, name(), outcome.count - amount, now);
    return std::nullopt;
  }
  shares_.note_use();
  outcome.count += known.count;
  if (key.meter.algorithm == Algorithm::token_bucket)
    outcome.reset_after = outcome.count * key.meter.interval;
  outcome.retry_after = 0;
  outcome.source = Outcome::Source::share;
  return outcome;
}

std::int64_t LoanBook::unreported(const SharedKey& key, Nanos now) {
  const std::optional<Meter> share = key.has_share() ? shares_.of(key.meter, now) : std::nullopt;
  return share ? table_.peek(share_of(key.fingerprint), *share, on_store_clock(now)).count : 0;
}

void LoanBook::owe(Shard& shard, const SharedKey& key, std::string_view name, std::int64_t amount,
                   Nanos now) {
  const Outcome outcome = table_.debit(key.fingerprint, key.meter, on_store_clock(now), amount);
  shard.debts.add(key, name, amount, outcome.count, on_store_clock(now));
  has_debts_ = true;
}

void LoanBook::debit(const SharedQuestion& question, Nanos now) {
  Shard& shard = shard_of(question.key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  const auto entry = open(shard, question, now);
  Account& account = entry->second.account;
  if (!account.debit_in_hand(question.amount, now)) {
    owe(shard, question.key, question.name, question.amount, now);
    if (available()) account.call_soon();
  }
  advance(shard, entry, now);
}

Outcome LoanBook::count_alone(const SharedQuestion& question, Nanos now) {
  const SharedKey& key = question.key;
  Shard& shard = shard_of(key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  const Instant instant = on_store_clock(shard.catch_up(now));
  Outcome outcome = question.charges ? table_.charge(key.fingerprint, key.meter, instant, question.amount)
                                     : table_.peek(key.fingerprint, key.meter, instant, question.amount);
  outcome.source = Outcome::Source::alone;
  if (question.charges && outcome.allowed) {
    shard.debts.add(key, question.name, question.amount, outcome.count, instant);
    has_debts_ = true;
  }
  return outcome;
}

LoanBook::Accounts::iterator LoanBook::open(Shard& shard, SharedQuestion question, Nanos now) {
  const auto entry = shard.accounts.find(question.key.fingerprint);
  if (entry != shard.accounts.end()) return entry;
  return shard.accounts
      .emplace(question.key.fingerprint, Entry{Account(question.key, std::move(question.name), now)})
      .first;
}

void LoanBook::ask(SharedQuestion question, Nanos now, Callback callback) {
  Shard& shard = shard_of(question.key.fingerprint);
  const bool charges = question.charges;
  const Need need{question.amount, question.key.meter.capacity};
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  const Nanos deadline = now - question.waited + timeout_ - std::min(kTick, timeout_ / 8);
  const auto entry = open(shard, std::move(question), now);
  entry->second.account.wait(charges, need, deadline, std::move(callback));
  advance(shard, entry, now);
}

void LoanBook::refund(const SharedQuestion& question, const Outcome& charged, Nanos now) {
  const SharedKey& key = question.key;
  Shard& shard = shard_of(key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  if (charged.source == Outcome::Source::share)
    return table_.refund(share_of(key.fingerprint), key.meter, charged.receipt, question.amount);
  if (charged.source == Outcome::Source::alone) {
    shard.debts.subtract(key.fingerprint, static_cast<double>(question.amount));
    return table_.refund(key.fingerprint, key.meter, charged.receipt, question.amount);
  }
  const auto entry = open(shard, question, now);
  entry->second.account.refund(charged.receipt, question.amount, now);
  advance(shard, entry, now);
}

void LoanBook::settle(const Borrowing& call, const std::optional<Grant>& grant, Nanos now) {
  if (grant && now - call.sent > timeout_) timeouts_.fetch_add(1, std::memory_order_relaxed);
  Shard& shard = shard_of(call.key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  if (grant) {
    if (!shard.debts.contains(call.key.fingerprint)) mirror(call, *grant, now);
    if (grant->used + grant->tokens > 1) shard.mark_of(call.key.fingerprint) = tag_of(call.key.fingerprint);
  } else if (!call.debits.empty()) {
    // A call that fails has seldom run, and a debt that is told twice only errs toward the limit.
    shard.debts.restore(call);
    has_debts_ = true;
    debts_paused_until_ = now + kPauseAfterFailure;
  }
  const auto entry = shard.accounts.find(call.key.fingerprint);
  entry->second.account.settle(call, grant, now);
  advance(shard, entry, now);
}

// Copies the store's count into the key table, so that local counting starts from it if the store fails.
// Tokens in hand count as spent.
void LoanBook::mirror(const Borrowing& call, const Grant& grant, Nanos now) {
  const Meter& meter = call.key.meter;
  const Instant instant = on_store_clock(now);
  if (meter.algorithm == Algorithm::fixed_window && grant.receipt != meter.window_at(instant.wall)) return;
  table_.assign(call.key.fingerprint, meter, instant,
                {.count = grant.used + grant.tokens, .reset_after = grant.reset_after});
}

void LoanBook::forget(Fingerprint key) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  if (const auto entry = shard.accounts.find(key); entry != shard.accounts.end())
    entry->second.account.forget_refusal();
  shard.debts.take(key);
  table_.erase(key);
  table_.erase(share_of(key));
}

void LoanBook::note_store(Nanos round_trip, Nanos clock_offset) {
  round_trip_.store(round_trip, std::memory_order_relaxed);
  clock_offset_.store(clock_offset, std::memory_order_relaxed);
}

void LoanBook::advance(Shard& shard, Accounts::iterator entry, Nanos now) {
  auto& [account, scheduled] = entry->second;
  if (!keeps_loans_.load(std::memory_order_relaxed)) account.end_loans();
  if (auto call = account.advance(now, round_trip_.load(std::memory_order_relaxed))) {
    call->debits = shard.debts.take(entry->first);
    call->is_known |= shard.mark_of(entry->first) == tag_of(entry->first);
    send(std::move(*call));
  }
  if (account.is_idle(now)) {
    shard.accounts.erase(entry);
  } else if (const Nanos due = std::max(account.due(), now + 1); due < scheduled) {
    scheduled = due;
    shard.agenda.emplace(due, entry->first);
  }
}

// Every call carries its key's debt, so a peek is enough to report it.
void LoanBook::report_debts(Shard& shard, Nanos now) {
  if (shard.debts.empty() || now < debts_paused_until_ || !available() || !has_spare_capacity()) return;
  for (SharedQuestion& question : shard.debts.some_keys(kDebtsInATick)) {
    const auto entry = open(shard, std::move(question), now);
    entry->second.account.wait(false, {}, now + timeout_, [](std::optional<Outcome>) {});
    advance(shard, entry, now);
  }
}

void LoanBook::return_loans(Nanos now) {
  keeps_loans_ = false;
  for (Shard& shard : shards_) {
    const std::lock_guard lock(shard.mutex);
    for (auto entry = shard.accounts.begin(); entry != shard.accounts.end();)
      advance(shard, entry++, shard.catch_up(now));
  }
}

bool LoanBook::has_unreported() const {
  return std::ranges::any_of(shards_, [](const Shard& shard) {
    const std::lock_guard lock(shard.mutex);
    return !shard.debts.empty() || std::ranges::any_of(shard.accounts, [](const auto& entry) {
      return entry.second.account.has_unreported();
    });
  });
}

std::uint64_t LoanBook::forgotten_debts() const {
  std::uint64_t total = 0;
  for (const Shard& shard : shards_) {
    const std::lock_guard lock(shard.mutex);
    total += shard.debts.forgotten();
  }
  return total;
}

bool LoanBook::tick(Nanos now) {
  bool has_work = false;
  has_debts_ = false;
  for (Shard& shard : shards_) {
    const std::lock_guard lock(shard.mutex);
    now = shard.catch_up(now);
    while (!shard.agenda.empty() && shard.agenda.top().first <= now) {
      const auto [due, key] = shard.agenda.top();
      shard.agenda.pop();
      const auto entry = shard.accounts.find(key);
      if (entry == shard.accounts.end() || entry->second.scheduled != due) continue;
      entry->second.scheduled = std::numeric_limits<Nanos>::max();
      advance(shard, entry, now);
    }
    report_debts(shard, now);
    if (!shard.debts.empty()) has_debts_ = true;
    has_work |= !shard.debts.empty() || !shard.agenda.empty() || !shard.accounts.empty();
  }
  return has_work;
}

}  // namespace rlbpf
