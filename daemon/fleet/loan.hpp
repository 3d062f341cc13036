#pragma once

#include <vector>

#include "limiter/shared_store.hpp"

// What a gateway and the shared store say to each other about one key.
namespace rlbpf {

// Tokens that go back unused.
struct Repayment {
  std::int64_t receipt = 0;
  std::int64_t count = 0;
  bool lapsed = false;  // left over from a loan, rather than refunded for a refused request
};

// A sliding window counts borrowed tokens from the end of their loan. This tells the store that `count` of
// them were spent `by` earlier, so that they leave the window sooner.
struct EarlySpending {
  std::int64_t receipt = 0;
  std::int64_t count = 0;
  Nanos by = 0;
};

// Refusals under count_denied that the gateway has made without the store since its last call.
struct Denials {
  std::int64_t count = 0;
  std::int64_t receipt = 0;  // of the grant that they were refused by
  Nanos latest = 0;
};

// What was admitted without the store's knowledge.
struct Debit {
  double amount = 0;
  Nanos at = 0;
  std::int64_t window = 0;  // the id, for a fixed window
};

// What one request needs, all or nothing.
struct Need {
  std::int64_t amount = 1;
  std::int64_t capacity = 1;  // on its route

  // The most that the key may already have used if this request is to pass.
  std::int64_t level() const { return capacity - amount; }
};

// Whether the need is for one token of a fixed capacity, so that a grant's `retry_after` applies to it.
inline bool is_single(const Need& need, const Meter& meter) {
  return need.amount == 1 && !meter.varies_by_route;
}

// One call to the store: the tokens that a gateway asks for, and all that it has to report of the key.
struct Borrowing {
  SharedKey key;
  std::string name;
  Nanos sent = 0;
  std::int64_t needed = 0;  // by requests that wait
  std::int64_t extra = 0;   // for requests that are expected
  std::int64_t margin = 0;  // for random swings in demand, if the budget has plenty left
  bool greedy = false;      // the key was lately refused, so `extra` may take all that is left
  Nanos life = 0;           // of the extra tokens, from `sent`
  std::vector<Need> needs;  // the parts of `needed` in order, unless all are single tokens of one capacity
  std::vector<std::int64_t> levels;  // for a sliding window: how long until its use falls to each of these?
  Denials denials;
  std::vector<Repayment> repayments;
  std::vector<EarlySpending> early_spendings;
  std::vector<Debit> debits;  // oldest first
  std::uint32_t number = 0;   // among the calls of its account
  bool is_known = false;      // the store has lately had this key
};

// The store's answer to a Borrowing.
struct Grant {
  std::int64_t tokens = 0;
  std::int64_t used = 0;  // of the capacity, before these tokens
  Nanos reset_after = 0;
  Nanos retry_after = 0;  // until a token is there beyond these
  std::int64_t receipt = 0;
  std::vector<Nanos> waits;  // for each of the call's levels
};

}  // namespace rlbpf
