#pragma once

#include <gtest/gtest.h>

#include <array>
#include <ostream>

#include "harness.hpp"
#include "kernel/host.hpp"
#include "support/skip.hpp"

namespace rlbpf {

inline void PrintTo(Hook hook, std::ostream* out) { *out << (hook == Hook::xdp ? "xdp" : "tc"); }

namespace test {

inline void PrintTo(Verdict verdict, std::ostream* out) {
  *out << (verdict == Verdict::pass ? "pass" : "drop");
}

inline constexpr std::array kFamilies{Family::v4, Family::v6};

inline const char* name_of(Family family) { return family == Family::v4 ? "IPv4" : "IPv6"; }

// A test that runs once on each hook.
class HookTest : public testing::TestWithParam<Hook> {
 protected:
  void SetUp() override {
    const auto capable = check_capabilities();
    RLBPF_SKIP_UNLESS(capable, capable.error());
  }

  static Hook hook() { return GetParam(); }
};

}  // namespace test
}  // namespace rlbpf

#define RLBPF_ON_BOTH_HOOKS(suite) \
  INSTANTIATE_TEST_SUITE_P(, suite, testing::Values(Hook::xdp, Hook::tc), testing::PrintToStringParamName())
