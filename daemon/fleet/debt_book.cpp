#include "fleet/debt_book.hpp"

#include <algorithm>

namespace rlbpf {

double DebtBook::Debt::total() const {
  double total = 0;
  for (const Debit& debit : debits) total += debit.amount;
  return total;
}

// When full, the smaller half goes, so that a flood of made-up keys pushes out only its own debts.
DebtBook::Debt& DebtBook::open(const SharedKey& key, std::string_view name) {
  if (debts_.size() >= most_keys_ && !debts_.contains(key.fingerprint)) {
    std::vector<std::pair<double, Fingerprint>> sizes;
    for (const auto& [fingerprint, debt] : debts_) sizes.emplace_back(debt->total(), fingerprint);
    const auto half = sizes.begin() + std::ssize(sizes) / 2;
    std::ranges::nth_element(sizes, half);
    for (auto each = sizes.begin(); each != half; ++each) forgotten_ += debts_.erase(each->second);
  }
  std::unique_ptr<Debt>& debt = debts_[key.fingerprint];
  if (!debt) debt = std::make_unique<Debt>(key, std::string(name));
  debt->key = key;
  return *debt;
}

// Only what still counts is kept, or a long outage would lock out a client that kept to its rate.
void DebtBook::add(const SharedKey& key, std::string_view name, std::int64_t amount, std::int64_t used,
                   Instant now) {
  constexpr int kSlicesOfAPeriod = 16;
  const Meter& meter = key.meter;
  std::vector<Debit>& debits = open(key, name).debits;
  Debit latest{static_cast<double>(amount), now.steady, meter.window_at(now.wall)};
  std::erase_if(debits, [&](const Debit& earlier) {
    const Nanos age = now.steady - earlier.at;
    const Nanos slice = meter.period / kSlicesOfAPeriod;
    switch (meter.algorithm) {
      case Algorithm::token_bucket:
        // The store refills what it knows of by itself, so the debt shrinks only once that is paid.
        latest.amount = std::min(latest.amount + earlier.amount, static_cast<double>(used));
        return true;
      case Algorithm::fixed_window:
        latest.amount += earlier.window == latest.window ? earlier.amount : 0;
        return true;
      default:
        if (earlier.at / slice != now.steady / slice) return age >= meter.period;
        latest.amount += earlier.amount;
        return true;
    }
  });
  debits.push_back(latest);
}

void DebtBook::subtract(Fingerprint key, double amount) {
  const auto found = debts_.find(key);
  if (found == debts_.end()) return;
  std::vector<Debit>& debits = found->second->debits;
  while (amount > 0 && !debits.empty()) {
    const double taken = std::min(amount, debits.back().amount);
    amount -= taken;
    if ((debits.back().amount -= taken) <= 0) debits.pop_back();
  }
  if (debits.empty()) debts_.erase(found);
}

std::vector<Debit> DebtBook::take(Fingerprint key) {
  if (debts_.empty()) return {};
  auto debt = debts_.extract(key);
  return debt ? std::move(debt.mapped()->debits) : std::vector<Debit>();
}

void DebtBook::restore(const Borrowing& call) {
  if (call.debits.empty()) return;
  std::vector<Debit>& debits = open(call.key, call.name).debits;
  debits.insert(debits.end(), call.debits.begin(), call.debits.end());
  std::ranges::sort(debits, {}, &Debit::at);
}

std::vector<SharedQuestion> DebtBook::some_keys(std::size_t most) const {
  std::vector<SharedQuestion> keys;
  for (auto each = debts_.begin(); each != debts_.end() && keys.size() < most; ++each)
    keys.push_back({.key = each->second->key, .name = each->second->name, .charges = false});
  return keys;
}

}  // namespace rlbpf
