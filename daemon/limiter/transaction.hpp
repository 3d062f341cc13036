#pragma once

#include <optional>
#include <span>
#include <vector>

#include "limiter/charge.hpp"
#include "limiter/shared_store.hpp"

namespace rlbpf {

// One window of one charge, or a charge's rejection.
struct Step {
  enum class State { pending, peeked, charged, skipped };

  const Charge* charge = nullptr;
  SharedKey counter;
  Verdict objection = Verdict::pass;
  State state = State::pending;
  bool shared = false;
  Outcome outcome;

  const Limit& limit() const { return *charge->limit->limit; }
  bool enforced() const { return charge->mode == Mode::block; }
};

// Collects a request's charges: all of them, or none if a limit refuses. It knows nothing of HTTP or Redis,
// and reads no clock.
//
//   transaction.begin(charges);
//   while (auto question = transaction.reserve(now)) transaction.answer(<the store's reply>, now);
//   ... transaction.refusal() ...
//   transaction.settle();  // when the request has ended
class Transaction {
 public:
  // `store` may be null.
  Transaction(KeyTable& table, SharedStore* store) : table_(table), store_(store) {}

  // Takes nothing yet. `charges` must last until settle(), which must come before the next begin().
  void begin(std::span<const Charge> charges);
  // Goes on until all is taken or refused, or until it needs the shared store's answer.
  std::optional<SharedQuestion> reserve(Instant now);
  void answer(std::optional<Outcome> outcome, Instant now);
  // Gives back the places held in concurrency limits.
  void settle();

  std::span<const Step> steps() const { return steps_; }
  bool holds_places() const;
  const Step* refusal() const { return refusal_; }
  // The step that refused, or else the enforced window with the least of its budget left.
  const Step* tightest() const;
  // Until every limit would let this request pass.
  Nanos retry_after() const;
  // The request passed with a limit left unchecked under fail_open.
  bool failed_open() const { return failed_open_; }
  // What was done for want of the shared store, if anything.
  std::optional<FailMode> fallback() const { return fallback_; }

 private:
  bool is_known_to_refuse(const Step& step, Instant now);
  bool should_charge(const Step& step) const;
  bool is_moot(const Step& step) const;
  SharedQuestion question_for(const Step& step) const;
  // False if the store must be asked.
  bool try_step(Step& step, Instant now);
  void count_here(Step& step, Instant now);
  void handle_store_failure(Step& step, Instant now);
  void record(Step& step, Outcome outcome, Step::State state);
  void take_back(Step& step, Instant now);
  void roll_back(Instant now);
  void commit(Instant now);

  KeyTable& table_;
  SharedStore* store_;
  std::vector<Step> steps_;
  std::size_t next_ = 0;
  const Step* refusal_ = nullptr;
  const Step* rejection_ = nullptr;
  std::optional<FailMode> fallback_;
  bool started_ = false;
  bool expects_refusal_ = false;
  bool failed_open_ = false;
};

}  // namespace rlbpf
