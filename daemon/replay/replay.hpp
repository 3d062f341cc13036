#pragma once

#include <set>

#include "base/heavy_hitters.hpp"
#include "limiter/decision.hpp"
#include "policy/normalise.hpp"
#include "replay/demand.hpp"
#include "replay/log_line.hpp"
#include "rlbpf/reports.pb.h"

namespace rlbpf {

// Puts logged requests through the limiter, on the log's clock, in memory that does not grow with their
// number.
class Replay {
 public:
  // `host` stands in where the log names none.
  Replay(const std::shared_ptr<Policy>& policy, std::string host);

  bool reads_headers() const { return reads_headers_; }
  // Times must not fall.
  void play(const LoggedRequest& logged);
  v1::Simulation report() const;

 private:
  struct LimitRecord {
    HeavyHitters refused{4096, &HeavyHitters::Item::refused};
    std::vector<Demand> demands;  // for each of its own windows
  };
  struct Slot {
    std::uint64_t requests = 0;
    std::uint64_t refused = 0;
  };

  // Turns what a log cannot show or would only watch into what it can, and says so in `notes`.
  static std::shared_ptr<const Policy> adapt(const std::shared_ptr<Policy>& policy,
                                             std::vector<std::string>& notes);
  Request request_of(const LoggedRequest& logged);
  Nanos convict(Address client, const Limit& limit, Nanos now);
  void chart(Nanos time, bool refused);
  void note_what_is_lacking(v1::Simulation& out) const;

  std::vector<std::string> notes_;
  const std::string default_host_;
  KeyTable table_{1 << 20};
  const Ruleset ruleset_;
  BanList bans_;
  Decision decision_{table_, nullptr, &bans_};
  const Decision::Convict convict_;
  bool reads_headers_ = false;

  std::string host_;
  std::vector<Header> headers_;
  std::set<std::string, std::less<>> headers_seen_;
  bool saw_host_ = false;
  bool saw_query_ = false;
  bool saw_proxy_ = false;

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
