#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "kernel/program.hpp"
#include "packet.hpp"

namespace rlbpf::test {

enum class Verdict { pass, drop };
enum class Clock { injected, real };

struct HarnessOptions {
  // With the real clock, the programs are the very ones that the daemon embeds.
  Clock clock = Clock::injected;
  std::size_t most_sources = 4096;
  std::vector<Prefix> exempt;
};

// One hook's programs with a ledger of their own, attached to nothing and fed by BPF_PROG_TEST_RUN.
// Whatever goes wrong is thrown. Any number of threads may send at once.
class Harness {
 public:
  static constexpr Nanos kInjectedTick = 4 * kMillisecond;

  // `policy` is YAML without the `version` line.
  Harness(Hook hook, std::string_view policy, HarnessOptions options = {});
  Harness(Hook hook, const Policy& policy, HarnessOptions options = {});

  // One load for all tests of a policy, as a load takes seconds on an emulated CPU. A day has passed since
  // the last test, and the counters run on.
  static Harness& shared(Hook hook, std::string_view policy);

  // Loads another policy onto the same ledger. The counters start again.
  void apply(std::string_view policy);
  void advance(Nanos duration);
  // No ports means all traffic.
  void ban(std::string_view prefix, Nanos length, std::vector<PortRange> ports = {});
  void ban_at_entrances(std::string_view prefix, Nanos length);
  EntranceTable& entrances() { return ledger_.bans().entrances(); }

  // With `repeat` the kernel loops by itself, which is far faster but gives only the last verdict.
  Verdict send(const Frame& frame, int repeat = 1) const;
  Verdict send(const Packet& packet) const { return send(packet.frame()); }
  // Sends `count` copies, and says how many passed.
  std::uint64_t passed_of(std::uint64_t count, const Packet& packet) const;

  PacketTotals totals() const;
  RuleTotals counts(const std::string& rule) const { return totals().rules.at(rule); }

 private:
  void load(const Policy& policy);
  void select(Hook hook);
  void publish_time() const;

  Hook hook_;
  HarnessOptions options_;
  Ledger ledger_;
  std::optional<Program> program_;
  int ethernet_program_ = -1;

  Nanos now_ = kDay;
};

}  // namespace rlbpf::test
