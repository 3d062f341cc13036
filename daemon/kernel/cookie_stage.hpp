#pragma once

#include <memory>
#include <string>
#include <vector>

#include "kernel/program.hpp"

namespace rlbpf {

struct CookieTotals {
  std::uint64_t sent = 0;
  std::uint64_t admitted = 0;
};

// What the stage does on one interface.
struct CookieStatus {
  bool in_xdp = false;
  std::string detail;  // empty if no rule counts handshakes
};

// Answers a flood of SYNs with cookies in XDP, and admits at TC the clients that return one. Nothing of it is
// pinned: without a daemon, SYNs pass and the kernel's own cookies take them.
class CookieStage {
 public:
  struct Target {
    std::string name;
    bool has_native_xdp = false;
  };

  CookieStage();
  ~CookieStage();
  CookieStage(const CookieStage&) = delete;
  CookieStage& operator=(const CookieStage&) = delete;

  static bool is_wanted_by(const Policy& policy);
  // Runs the stage behind `program` wherever it can work now, and nowhere else.
  void follow(const Program& program, const std::vector<Target>& targets);
  CookieStatus status(const std::string& interface) const;
  CookieTotals totals() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace rlbpf
