#pragma once

#include <map>
#include <memory>
#include <span>
#include <string>

#include "kernel/image.hpp"
#include "kernel/ledger.hpp"

struct bpf_object;

namespace rlbpf {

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

// The BPF programs, loaded with one policy built in.
class Program {
 public:
  static std::span<const char> embedded_object();
  static Result<Program> load(const KernelImage& image, const Ledger& ledger,
                              std::span<const char> object = embedded_object());

  int fd(Hook hook, Framing framing) const;
  int map_fd(const char* name) const;
  // Adds what the programs have counted since they were loaded.
  void add_counts_to(PacketTotals& totals) const;

 private:
  struct Close {
    void operator()(bpf_object* object) const;
  };

  std::unique_ptr<bpf_object, Close> object_;
  std::array<RuleLabel, RLBPF_RULE_COUNT> labels_;
};

}  // namespace rlbpf
