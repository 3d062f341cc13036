#pragma once

#include <algorithm>
#include <functional>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "kernel/image.hpp"
#include "kernel/ledger.hpp"
#include "kernel/usage.hpp"

struct bpf_object;
struct ring_buffer;

namespace rlbpf {

class Capture;

enum class Hook { xdp, tc };
enum class Framing { ethernet, bare_ip };

struct RuleTotals {
  rlbpf_tally passed{};
  rlbpf_tally dropped{};
  std::uint64_t detected = 0;
  std::uint64_t shadowed = 0;
};

struct PacketTotals {
  std::map<std::string, RuleTotals> rules;
  std::uint64_t evictions = 0;
};

// The BPF programs with one policy built in: one for each hook and framing, all on the same maps.
// Each is verified when it is first asked for, as that takes most of the time of an apply.
class Program {
 public:
  static std::span<const char> embedded_object();
  // `capture` is needed if the image is `capturing`.
  static Result<Program> load(const KernelImage& image, const Ledger& ledger,
                              std::span<const char> object = embedded_object(),
                              const Capture* capture = nullptr);

  // The first call for a hook and framing loads that program, and must not overlap any other call.
  Result<int> fd(Hook hook, Framing framing) const;
  std::vector<std::pair<Hook, Framing>> verified() const;
  int map_fd(const char* name) const;
  bool counts_handshakes() const { return counts_handshakes_; }
  bool is_capturing() const { return is_capturing_; }
  // The names of the rules that can drop a packet.
  std::vector<std::string> dropping_rules() const;
  bool has_rule(const std::string& name) const {
    return std::ranges::count(labels_, name, &RuleLabel::name) > 0;
  }
  // Adds what the programs have counted since they were loaded.
  void add_counts_to(PacketTotals& totals) const;
  void read_samples(SampleCursor& cursor, const std::function<void(const PacketSample&)>& take) const;
  // Not safe from several threads.
  void take_usage(const std::function<void(const BucketUsage&)>& take) const;

 private:
  struct Close {
    void operator()(bpf_object* object) const;
  };

  using Object = std::unique_ptr<bpf_object, Close>;

  // Opens the BPF object with only the program `name` set to load.
  Result<Object> open(std::string_view name) const;

  struct UsageRing;

  // One entry for each CPU; empty on failure.
  std::vector<rlbpf_counters> read_counters() const;

  std::span<const char> bytes_;
  std::shared_ptr<UsageRing> usage_;  // null if no rule is shared
  Object object_;                     // holds the maps
  mutable std::map<std::pair<Hook, Framing>, std::pair<Object, int>> programs_;
  std::array<RuleLabel, RLBPF_RULE_COUNT> labels_;
  bool counts_handshakes_ = false;
  bool is_capturing_ = false;
};

}  // namespace rlbpf
