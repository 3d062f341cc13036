#pragma once

#include <gtest/gtest.h>

#include <cstdlib>
#include <iostream>
#include <string_view>

namespace rlbpf::test {

inline bool is_ci() {
  const char* value = std::getenv("CI");
  return value != nullptr && std::string_view(value) == "true";
}

}  // namespace rlbpf::test

// Leaves a test that this host cannot run. It says so even under --gtest_brief, and in CI it fails.
#define RLBPF_SKIP_UNLESS(condition, reason)                                         \
  do {                                                                               \
    if (condition) break;                                                            \
    if (::rlbpf::test::is_ci()) FAIL() << "CI may not skip this test: " << (reason); \
    std::cerr << "NOT TESTED: " << (reason) << '\n';                                 \
    GTEST_SKIP() << (reason);                                                        \
  } while (false)
