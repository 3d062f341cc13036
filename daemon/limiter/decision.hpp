#pragma once

#include <optional>
#include <span>
#include <vector>

#include "limiter/ban_list.hpp"
#include "limiter/keys.hpp"
#include "limiter/ruleset.hpp"
#include "limiter/shared_store.hpp"

namespace rlbpf {

enum class Verdict {
  pass,
  limited,
  denied,  // the address is on the deny list
  banned,
  bad_key,      // the key is missing or unknown, and the limit rejects that
  bad_token,    // the route's jwt check failed
  ambiguous,    // too many different values for one key
  unavailable,  // fail_close, with the shared store down
};

constexpr std::array<std::string_view, 8> kVerdictNames{"pass",    "limited",   "denied",    "banned",
                                                        "bad_key", "bad_token", "ambiguous", "unavailable"};

// One window of one limit for one key, or a limit that rejects the request without counting it.
struct Step {
  enum class State { pending, peeked, charged, skipped };

  const CompiledLimit* limit = nullptr;
  Mode mode = Mode::block;
  FailMode fail_mode = FailMode::local;
  Verdict objection = Verdict::pass;
  std::size_t key = 0;  // an index into Decision::keys
  SharedKey counter;
  State state = State::pending;
  bool shared = false;
  Outcome outcome;

  bool enforced() const { return mode == Mode::block; }
};

// Decides one request. It knows nothing of sockets, HTTP or Redis, and reads no clock.
//
//   decision.plan(ruleset, request, now);
//   while (auto question = decision.advance(now)) decision.answer(<the store's reply>, now);
//   ... decision.verdict() ...
//   decision.release();  // when the request has ended
class Decision {
 public:
  // `store` and `bans` may be null.
  Decision(KeyTable& table, SharedStore* store, const BanList* bans = nullptr)
      : table_(table), store_(store), bans_(bans) {}

  // Finds the client, route and keys, and charges nothing. `ruleset` must last until release(); `request`
  // need not.
  void plan(const Ruleset& ruleset, const Request& request, Instant now);
  // Goes on until the request is decided, or until it needs the shared store's answer.
  std::optional<SharedQuestion> advance(Instant now);
  void answer(std::optional<Outcome> outcome, Instant now);
  // Counts this request's refusals toward bans, once it is decided. `convict` is called for each ban that
  // is earned, and gives its length, or 0 if it does not impose it.
  using Convict = std::function<Nanos(Address client, const Limit& limit, bool pretend, Nanos now)>;
  void count_strikes(Instant now, const Convict& convict);
  // Gives back the places held in concurrency limits.
  void release();

  Verdict verdict() const { return verdict_; }
  const Client& client() const { return client_; }
  const Route* route() const { return route_; }
  // That of the path's literal reading, if it differs. Its limits and its jwt hold too.
  const Route* second_route() const { return second_route_; }
  std::span<const Step> steps() const { return steps_; }
  std::span<const Key> keys() const { return keys_; }
  const Step* refusal() const { return refusal_; }
  // The step that refused, or else the enforced window with the least of its budget left.
  const Step* tightest() const;
  // Until every limit of the route would let this request pass.
  Nanos retry_after() const;
  // The request passed with a limit left unchecked under fail_open.
  bool failed_open() const { return failed_open_; }
  // What was done for want of the shared store, if anything.
  std::optional<FailMode> fallback() const { return fallback_; }
  // Why a mode other than block let a denied address or a bad token pass.
  Verdict overlooked() const { return overlooked_; }

 private:
  void find_routes(const Request& request);
  void plan_route(const Route& route, const Request& request, bool limited, Instant now);
  void check_token(const JwtVerifier& jwt, const Request& request, Mode mode, Instant now);
  void plan_limit(const Route& route, const CompiledLimit& compiled, const KeySource& source, Instant now);
  void object(Verdict objection, Mode mode);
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
  void settle(Instant now);

  KeyTable& table_;
  SharedStore* store_;
  const BanList* bans_;
  const Ruleset* ruleset_ = nullptr;
  Client client_;
  const Route* route_ = nullptr;
  const Route* second_route_ = nullptr;
  Claims claims_;
  std::vector<Key> keys_;
  std::vector<Step> steps_;
  std::size_t next_ = 0;
  const Step* refusal_ = nullptr;
  Verdict verdict_ = Verdict::pass;
  Verdict overlooked_ = Verdict::pass;
  std::optional<FailMode> fallback_;
  Nanos banned_for_ = 0;
  bool started_ = false;
  bool doomed_ = false;
  bool failed_open_ = false;
};

}  // namespace rlbpf
