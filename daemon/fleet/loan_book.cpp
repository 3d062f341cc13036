#include "fleet/loan_book.hpp"

namespace rlbpf {

std::optional<Outcome> LoanBook::known_refusal(const SharedKey& key, Nanos now) {
  Shard& shard = shard_of(key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  const auto entry = shard.accounts.find(key.fingerprint);
  if (entry == shard.accounts.end()) return std::nullopt;
  entry->second.account.follow(key);
  return entry->second.account.known_refusal(now);
}

std::optional<Outcome> LoanBook::charge_in_hand(const SharedKey& key, Nanos now) {
  Shard& shard = shard_of(key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  const auto entry = shard.accounts.find(key.fingerprint);
  if (entry == shard.accounts.end()) return std::nullopt;
  entry->second.account.follow(key);
  const std::optional<Outcome> outcome = entry->second.account.charge_in_hand(now);
  if (outcome) advance(shard, entry, now);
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
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  const Nanos deadline = now - question.waited + timeout_ - std::min(kTick, timeout_ / 8);
  const auto entry = open(shard, std::move(question), now);
  entry->second.account.wait(charges, deadline, std::move(callback));
  advance(shard, entry, now);
}

void LoanBook::refund(const SharedQuestion& question, std::int64_t receipt, Nanos now) {
  Shard& shard = shard_of(question.key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  const auto entry = open(shard, question, now);
  entry->second.account.refund(receipt, now);
  advance(shard, entry, now);
}

void LoanBook::settle(const Borrowing& call, const std::optional<Grant>& grant, Nanos now) {
  if (grant && now - call.sent > timeout_) timeouts_.fetch_add(1, std::memory_order_relaxed);
  Shard& shard = shard_of(call.key.fingerprint);
  const std::lock_guard lock(shard.mutex);
  now = shard.catch_up(now);
  const auto entry = shard.accounts.find(call.key.fingerprint);
  entry->second.account.settle(call, grant, now);
  advance(shard, entry, now);
}

void LoanBook::forget_refusal(Fingerprint key) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  if (const auto entry = shard.accounts.find(key); entry != shard.accounts.end())
    entry->second.account.forget_refusal();
}

void LoanBook::advance(Shard& shard, Accounts::iterator entry, Nanos now) {
  auto& [account, scheduled] = entry->second;
  if (auto call = account.advance(now)) send(std::move(*call));
  if (account.is_idle(now)) {
    shard.accounts.erase(entry);
  } else if (const Nanos due = std::max(account.due(), now + 1); due < scheduled) {
    scheduled = due;
    shard.agenda.emplace(due, entry->first);
  }
}

bool LoanBook::tick(Nanos now) {
  bool has_work = false;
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
    has_work |= !shard.agenda.empty() || !shard.accounts.empty();
  }
  return has_work;
}

}  // namespace rlbpf
