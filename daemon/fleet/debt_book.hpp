#pragma once

#include <absl/container/flat_hash_map.h>

#include <memory>

#include "fleet/loan.hpp"

namespace rlbpf {

// The use that has yet to be reported to the shared store, for a bounded number of keys. It takes no lock.
class DebtBook {
 public:
  explicit DebtBook(std::size_t most_keys) : most_keys_(most_keys) {}

  bool empty() const { return debts_.empty(); }
  bool contains(Fingerprint key) const { return !debts_.empty() && debts_.contains(key); }
  // `used` is all that the key is known to have used, with this amount. `now.wall` is the store's time.
  void add(const SharedKey& key, std::string_view name, std::int64_t amount, std::int64_t used, Instant now);
  // Undoes the latest of what was added.
  void subtract(Fingerprint key, double amount);
  std::vector<Debit> take(Fingerprint key);
  // Puts back the debts of a call that failed.
  void restore(const Borrowing& call);
  // A question for each of up to `most` keys that are in debt.
  std::vector<SharedQuestion> some_keys(std::size_t most) const;
  // Keys whose debts were dropped for want of room.
  std::uint64_t forgotten() const { return forgotten_; }

 private:
  struct Debt {
    SharedKey key;
    std::string name;
    std::vector<Debit> debits;

    double total() const;
  };

  Debt& open(const SharedKey& key, std::string_view name);

  std::size_t most_keys_;
  absl::flat_hash_map<Fingerprint, std::unique_ptr<Debt>> debts_;
  std::uint64_t forgotten_ = 0;
};

}  // namespace rlbpf
