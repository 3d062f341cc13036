#pragma once

#include <string>
#include <vector>

#include "limiter/answer.hpp"
#include "limiter/decision.hpp"
#include "support/policy_text.hpp"

namespace rlbpf::test {

// On a whole hour of the wall clock.
constexpr Instant kStart{kDay, 1'800'000'000 * kSecond};

// A request that owns its list of headers.
struct Call {
  std::string_view from = "192.0.2.1";
  std::string_view method = "GET";
  std::string_view host = "example.com";
  std::string_view path = "/";
  std::string_view query;
  std::vector<Header> headers;
  RequestBody body;

  Request request() const {
    return {method, host, path, query, headers, Address::parse(from).value(), false, body};
  }
};

// Answers at once, from a table of its own.
class FakeStore final : public SharedStore {
 public:
  bool available() const override { return connected; }
  std::optional<Outcome> known_refusal(const SharedKey&, std::int64_t, Nanos) override {
    return std::nullopt;
  }
  std::optional<Outcome> charge_in_hand(const SharedKey&, std::int64_t, Name, Nanos) override {
    return std::nullopt;
  }
  bool seems_spent(const SharedKey&, std::int64_t, Nanos) override { return false; }

  void ask(SharedQuestion question, Nanos now, Callback callback) override {
    asked.push_back(question.name);
    if (times_out) {
      callback(std::nullopt);
      return;
    }
    callback(count(table_, question, now, Outcome::Source::store));
  }

  Outcome count_alone(const SharedQuestion& question, Nanos now) override {
    return count(alone_, question, now, Outcome::Source::alone);
  }
  void debit(const SharedQuestion& question, Nanos now) override {
    table_.debit(key_of(question), question.key.meter, kStart + (now - kStart.steady), question.amount);
  }
  void refund(const SharedQuestion& question, const Outcome& charged, Nanos) override {
    (charged.source == Outcome::Source::alone ? alone_ : table_)
        .refund(key_of(question), question.key.meter, charged.receipt, question.amount);
  }

  bool connected = true;
  bool times_out = false;
  std::vector<std::string> asked;

 private:
  Fingerprint key_of(const SharedQuestion& question) const {
    return KeyTable::fingerprint(0, table_.hash(question.name), question.key.meter);
  }

  Outcome count(KeyTable& table, const SharedQuestion& question, Nanos now, Outcome::Source source) {
    const Instant instant = kStart + (now - kStart.steady);
    Outcome outcome = question.charges
                          ? table.charge(key_of(question), question.key.meter, instant, question.amount)
                          : table.peek(key_of(question), question.key.meter, instant, question.amount);
    outcome.source = source;
    return outcome;
  }

  KeyTable table_{1000};
  KeyTable alone_{1000};
};

// The limiter as a proxy drives it, with a clock that only the test moves.
class Gateway {
 public:
  explicit Gateway(std::string_view yaml, SharedStore* store = nullptr)
      : decision(table, store), store_(store) {
    apply(yaml);
  }

  void apply(std::string_view yaml) {
    decision.release();
    ruleset_ = std::make_unique<Ruleset>(policy_from(yaml), table, now.steady, ruleset_.get());
  }
  void wait(Nanos duration) { now = now + duration; }

  // The request stays in flight until `own` is released. Returns the status, with 200 for a pass.
  int begin(Decision& own, const Call& call = {}) {
    own.begin(*ruleset_, call.request(), now);
    for (round_trips = 0; !own.advance(now); ++round_trips) {
      for (std::size_t i = 0; i < own.questions().size(); ++i)
        store_->ask(own.questions()[i], now.steady,
                    [&](std::optional<Outcome> outcome) { own.answer(i, outcome); });
    }
    answer.write(own, now);
    return answer.status == 0 ? 200 : answer.status;
  }
  int send(const Call& call = {}) { return begin(decision, call); }
  int passed_of(int count, const Call& call = {}) {
    int passed = 0;
    for (int i = 0; i < count; ++i) passed += send(call) == 200 ? 1 : 0;
    return passed;
  }

  // Of the last answer; empty if it has none.
  std::string header(std::string_view name) const {
    for (const Header& header : answer.headers) {
      if (header.name == name) return std::string(header.value);
    }
    return {};
  }
  const Ruleset& ruleset() const { return *ruleset_; }
  const LimitCounters& counters(std::size_t limit) const { return *ruleset_->limits().at(limit).counters; }

  KeyTable table{1000};
  Instant now = kStart;
  Decision decision;
  Answer answer;
  int round_trips = 0;  // of the last request

 private:
  SharedStore* store_;
  std::unique_ptr<Ruleset> ruleset_;
};

// A policy in which every request meets the one limit `a`.
inline std::string one_limit(std::string_view fields) {
  return fmt::format("limits: {{a: {{{}}}}}\nroutes: [{{limits: [a]}}]\n", fields);
}

// A policy in which every request meets `a` and then `b`.
inline std::string two_limits(std::string_view a, std::string_view b) {
  return fmt::format("limits: {{a: {{{}}}, b: {{{}}}}}\nroutes: [{{limits: [a, b]}}]\n", a, b);
}

}  // namespace rlbpf::test
