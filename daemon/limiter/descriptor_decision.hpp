#pragma once

#include <deque>

#include "limiter/decision.hpp"
#include "limiter/descriptor_planner.hpp"

namespace rlbpf {

// As Decision, for a call of Envoy's rate limit service. It never waits.
//
//   decision.begin(ruleset, call, now);
//   while (!decision.advance(now)) <ask all of decision.questions(), and answer() each>;
//   decision.count_strikes(now, convict);
//   ... decision.verdict(), decision.statuses() ...
//   decision.release();
class DescriptorDecision {
 public:
  // `store` and `bans` may be null.
  DescriptorDecision(KeyTable& table, SharedStore* store, const BanList* bans = nullptr)
      : table_(table), store_(store), bans_(bans) {}

  // `ruleset` must last until release(); `call` need not.
  void begin(const Ruleset& ruleset, const DescriptorCall& call, Instant now);
  bool advance(Instant now);
  std::span<SharedQuestion> questions() { return questions_; }
  // Different questions may be answered on different threads.
  void answer(std::size_t question, std::optional<Outcome> outcome);
  void count_strikes(Instant now, const Decision::Convict& convict);
  void release();

  // `unavailable` is for fail_close. Any other but `pass` is Envoy's OVER_LIMIT.
  Verdict verdict() const { return verdict_; }
  // One for each descriptor.
  std::span<const DescriptorStatus> statuses() const { return plan_.statuses; }
  // The `remote_address` of its descriptors, if they have one.
  std::optional<Address> client() const { return plan_.client; }
  std::size_t transaction_count() const { return plan_.groups.size(); }
  const Transaction& transaction(std::size_t index) const { return transactions_[index]; }
  // What was done for want of the shared store, if anything.
  std::optional<FailMode> fallback() const;

 private:
  void give_back(const Charge& charge, Instant now);
  void conclude();
  void show(const Transaction& transaction);

  KeyTable& table_;
  SharedStore* store_;
  const BanList* bans_;
  const Ruleset* ruleset_ = nullptr;
  DescriptorPlan plan_;
  std::deque<Transaction> transactions_;  // the first of them are those of the plan's groups
  std::vector<Transaction*> undecided_;
  std::vector<SharedQuestion> questions_;
  std::vector<std::pair<Transaction*, std::size_t>> askers_;  // of each question
  Verdict verdict_ = Verdict::pass;
};

}  // namespace rlbpf
