#pragma once

#include <optional>
#include <span>
#include <vector>

#include "limiter/charge.hpp"
#include "limiter/shared_store.hpp"
#include "limiter/waiting_room.hpp"

namespace rlbpf {

// One window of one charge, or a charge's rejection.
struct Step {
  enum class State : std::uint8_t { pending, peeked, charged, skipped };
  // What the store was asked for this step before its turn, so that one round trip serves all steps.
  enum class Ahead : std::uint8_t { nothing, peeked, charged, failed };

  const Charge* charge = nullptr;
  SharedKey counter;
  Verdict objection = Verdict::pass;
  State state = State::pending;
  Ahead ahead = Ahead::nothing;
  bool shared = false;
  bool failed_open = false;
  bool is_settled = false;
  bool is_listed_as_reserve = false;  // among those of its counter that may soon come back
  bool met_reserves = false;          // of other requests, so a refusal may not be this client's fault
  bool is_behind = false;             // refused unasked, because others wait for this counter
  Outcome outcome;

  const Limit& limit() const { return *charge->limit->limit; }
  bool enforced() const { return charge->mode == Mode::block; }
  bool holds_place() const {
    return counter.meter.algorithm == Algorithm::concurrency && state == State::charged && outcome.allowed;
  }
};

// Collects a request's charges: all of them, or none if a limit refuses. It knows nothing of HTTP or Redis,
// and reads no clock.
//
//   transaction.begin(charges);
//   while (!transaction.reserve(now)) <ask all of transaction.questions(), and answer() each; if none, wait>;
//   ... transaction.refusal() ...
//   transaction.settle(now, cost_of);  // as the true costs become known
//   transaction.release();             // when the request has ended
class Transaction {
 public:
  // What a charge has turned out to cost. Nothing if that is not known yet.
  using TrueCost = absl::FunctionRef<std::optional<std::int64_t>(const Charge&)>;

  // `store` may be null. So may `room`: then what a bucket would hold passes at once, and no line is formed.
  Transaction(KeyTable& table, SharedStore* store, WaitingRoom* room = nullptr)
      : table_(table), store_(store), room_(room) {}

  // Takes nothing yet. `charges` must last until release(), which must come before the next begin().
  void begin(std::span<const Charge> charges);
  // True once all is taken or refused. False if the shared store must first answer questions().
  // If there are none, the request waits: call again at resume_at(), or when its seat is nudged.
  bool reserve(Instant now);
  Nanos resume_at() const { return resume_at_; }
  WaitingRoom::Seat& seat() { return seat_; }
  std::span<SharedQuestion> questions() { return questions_; }
  // Nothing means that the store failed. Different questions may be answered on different threads.
  void answer(std::size_t question, std::optional<Outcome> outcome);
  // Whether a true cost may still differ from what was reserved.
  bool is_unsettled() const { return unsettled_ > 0; }
  // Refunds or debits the difference, once for each charge.
  void settle(Instant now, TrueCost cost_of);
  // Gives back the places held in concurrency limits. What is unsettled stays as it was reserved.
  void release();

  SharedStore* store() const { return store_; }
  std::span<const Step> steps() const { return steps_; }
  bool holds_places() const;
  const Step* refusal() const { return refusal_; }
  // The step that refused, or else the enforced window with the least of its budget left.
  const Step* tightest() const;
  // Until every limit would let this request pass.
  Nanos retry_after() const;
  // How long a bucket holds the request before it passes.
  Nanos delay() const { return std::max<Nanos>(0, held_until_ - arrived_); }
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
  void begin_attempt(Instant now);

  // In transaction_waiting.cpp.
  static Nanos patience_of(const Step& step);
  bool is_behind_a_line();
  void list_reserves(Instant now);
  void unlist_reserve(Step& step);
  void note_hold(const Step& step, Instant now);
  bool must_wait(Instant now);
  bool hold(Instant now);
  bool join_line(Instant now);
  std::optional<Nanos> next_try(const Step& step, Instant now) const;
  void pause(const Step& cause, Nanos until);
  void start_over(Instant now);

  // In transaction_settling.cpp.
  void open_settlement(Instant now);
  void adjust(Step& step, std::int64_t difference, Instant now);

  KeyTable& table_;
  SharedStore* store_;
  WaitingRoom* room_;
  WaitingRoom::Seat seat_;
  std::vector<Step> steps_;
  std::vector<SharedQuestion> questions_;
  std::vector<Step*> asked_;  // for each question
  std::size_t next_ = 0;
  const Step* refusal_ = nullptr;
  const Step* rejection_ = nullptr;
  std::optional<FailMode> fallback_;
  const Step* holder_ = nullptr;  // the bucket that holds the request longest
  Nanos arrived_ = 0;
  Nanos held_until_ = 0;
  Nanos resume_at_ = 0;  // 0 until the request has had to wait
  std::size_t unsettled_ = 0;
  bool may_wait_ = false;
  bool is_held_ = false;
  bool has_costs_ = false;
  bool started_ = false;
  bool expects_refusal_ = false;
  bool failed_open_ = false;
};

}  // namespace rlbpf
