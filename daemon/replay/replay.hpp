#pragma once

#include <list>
#include <map>
#include <optional>

#include "base/heavy_hitters.hpp"
#include "limiter/decision.hpp"
#include "policy/normalise.hpp"
#include "replay/demand.hpp"
#include "replay/log_gaps.hpp"
#include "replay/logged_request.hpp"
#include "rlbpf/reports.pb.h"

namespace rlbpf {

// Puts logged requests through the limiter, on the log's clock, in memory that does not grow with their
// number.
class Replay {
 public:
  // `host` stands in where the log names none.
  Replay(const std::shared_ptr<Policy>& policy, std::string host);

  bool reads_details() const { return reads_headers_ || has_costs_; }
  // Times must not fall.
  void play(const LoggedRequest& logged);
  // Lets the last requests finish their waits, and reports.
  v1::Simulation finish();

 private:
  struct LimitRecord {
    HeavyHitters refused{4096, &HeavyHitters::Item::refused};
    std::vector<Demand> demands;  // for each of its own windows
  };
  struct Slot {
    std::uint64_t requests = 0;
    std::uint64_t refused = 0;
  };

  struct Visit;
  using Turns = std::multimap<Nanos, Visit*>;
  // One request, for as long as it waits.
  struct Visit {
    Visit(KeyTable& table, const BanList& bans, WaitingRoom* room) : decision(table, nullptr, &bans, room) {}

    Decision decision;
    Settlement settlement;
    Nanos arrived = 0;
    Nanos tried = 0;
    std::optional<Turns::iterator> turn;
  };
  struct Waits {
    std::uint64_t count = 0;
    double seconds = 0;
    Nanos longest = 0;
  };

  Request request_of(const LoggedRequest& logged);
  Visit& add_visit();
  void add_demand(const Visit& visit);
  // False if the request waits.
  bool advance(Visit& visit);
  void resume_until(Nanos time);
  LimitRecord& record_of(const Step& step) { return limits_[step.charge->limit - ruleset_.limits().data()]; }
  Nanos convict(Address client, const Limit& limit, Nanos now);
  void chart(Nanos time);
  Slot& slot_at(Nanos time);

  const std::vector<std::string> notes_;
  const std::string default_host_;
  KeyTable table_{1 << 20};
  const Ruleset ruleset_;
  BanList bans_;
  const Decision::Convict convict_;
  const bool reads_headers_;
  const bool has_costs_;

  Nanos now_ = 0;
  std::optional<WaitingRoom> room_;
  std::list<Visit> visits_;
  std::vector<Visit*> idle_;
  Turns turns_;

  std::string host_;
  std::vector<Header> headers_;
  LogContents seen_;

  Waits waits_;
  std::vector<LimitRecord> limits_;
  HeavyHitters banned_{4096, &HeavyHitters::Item::total};
  std::array<std::uint64_t, kVerdictNames.size()> verdicts_{};
  std::uint64_t bans_made_ = 0;
  Nanos first_ = 0;
  Nanos last_ = 0;
  Nanos next_sweep_ = 0;
  std::size_t slot_scale_ = 0;
  std::map<Nanos, Slot> slots_;
};

}  // namespace rlbpf
