#pragma once

#include <optional>
#include <span>
#include <vector>

#include "limiter/charge.hpp"
#include "limiter/shared_store.hpp"

namespace rlbpf {

// One window of one charge, or a charge's rejection.
struct Step {
  enum class State : std::uint8_t { pending, peeked, charged, skipped };
  // What was done for it ahead of its turn, so that one round trip serves all steps.
  enum class Ahead : std::uint8_t { nothing, peeked, charged, failed };

  const Charge* charge = nullptr;
  SharedKey counter;
  Verdict objection = Verdict::pass;
  State state = State::pending;
  Ahead ahead = Ahead::nothing;
  bool shared = false;
  bool failed_open = false;
  Outcome outcome;

  const Limit& limit() const { return *charge->limit->limit; }
  bool enforced() const { return charge->mode == Mode::block; }
};

// Collects a request's charges: all of them, or none if a limit refuses. It knows nothing of HTTP or Redis,
// and reads no clock.
//
//   transaction.begin(charges);
//   while (!transaction.reserve(now)) <ask all of transaction.questions(), and answer() each>;
//   ... transaction.refusal() ...
//   transaction.settle();  // when the request has ended
class Transaction {
 public:
  // `store` may be null.
  Transaction(KeyTable& table, SharedStore* store) : table_(table), store_(store) {}

  // Takes nothing yet. `charges` must last until settle(), which must come before the next begin().
  void begin(std::span<const Charge> charges);
  // True once all is taken or refused. False if the shared store must first answer questions().
  bool reserve(Instant now);
  std::span<SharedQuestion> questions() { return questions_; }
  // Nothing means that the store failed. Different questions may be answered on different threads.
  void answer(std::size_t question, std::optional<Outcome> outcome);
  // Gives back the places held in concurrency limits.
  void settle();

  SharedStore* store() const { return store_; }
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
  bool try_shared_step(Step& step, Instant now);
  std::optional<Outcome> charge_in_hand(const Step& step, Instant now);
  void gather_questions(Instant now);
  void use_answer(Step& step, Instant now);
  void undo_charge_ahead(Step& step, Instant now);
  void count_here(Step& step, Instant now);
  void handle_store_failure(Step& step, Instant now);
  void record(Step& step, Outcome outcome, Step::State state);
  void take_back(Step& step, Instant now);
  void roll_back(Instant now);
  void commit(Instant now);

  KeyTable& table_;
  SharedStore* store_;
  std::vector<Step> steps_;
  std::vector<SharedQuestion> questions_;
  std::vector<Step*> asked_;  // for each question
  std::size_t next_ = 0;
  const Step* refusal_ = nullptr;
  const Step* rejection_ = nullptr;
  std::optional<FailMode> fallback_;
  bool started_ = false;
  bool expects_refusal_ = false;
  bool failed_open_ = false;
};

}  // namespace rlbpf
