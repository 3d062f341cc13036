#include <gtest/gtest.h>

#include <random>

#include "limiter/gateway.hpp"

namespace rlbpf::test {
namespace {

std::string header_lines(const Gateway& gateway) {
  std::string lines;
  for (const auto& [name, value] : gateway.answer.headers) lines += fmt::format("{}: {}\n", name, value);
  return lines;
}

TEST(Answer, Defaults) {
  Gateway gateway(one_limit("rate: 1/m, burst: 2"));
  gateway.send();
  EXPECT_EQ(header_lines(gateway), "X-RateLimit-Limit: 2\nX-RateLimit-Remaining: 1\nX-RateLimit-Reset: 60\n");
  gateway.send();
  gateway.wait(500 * kMillisecond);
  EXPECT_EQ(gateway.send(), 429);
  EXPECT_EQ(header_lines(gateway),
            "X-RateLimit-Limit: 2\nX-RateLimit-Remaining: 0\nX-RateLimit-Reset: 120\nRetry-After: 60\n");
  EXPECT_EQ(gateway.answer.content_type, "application/json");
  EXPECT_EQ(gateway.answer.body, R"({"error":"rate limit exceeded"})");
}

TEST(Answer, HeaderStyles) {
  const std::pair<std::string, std::string> cases[]{
      {"headers: []", ""},
      {"reset: unix", "X-RateLimit-Limit: 5\nX-RateLimit-Remaining: 4\nX-RateLimit-Reset: 1800000060\n"},
      {"headers: [ietf-draft-10]", "RateLimit-Policy: \"a\";q=5;w=60\nRateLimit: \"a\";r=4;t=50\n"}};
  for (const auto& [style, lines] : cases) {
    Gateway gateway(one_limit("algorithm: fixed_window, rate: 5/m") + "response: {" + style + "}");
    gateway.wait(10'300 * kMillisecond);
    gateway.send();
    EXPECT_EQ(header_lines(gateway), lines) << style;
  }
}

TEST(Answer, ACustomRefusal) {
  Gateway gateway(one_limit("algorithm: fixed_window, rate: 2/m, count_denied: true") + R"(
response:
  headers: []
  status: 503
  content_type: text/plain
  body: '{"{name}": "{count} of {limit} a {window}; wait {retry_after}"}'
  extra_headers: {Access-Control-Allow-Origin: "*"})");
  gateway.passed_of(3);
  EXPECT_EQ(gateway.send(), 503);
  EXPECT_EQ(gateway.answer.content_type, "text/plain");
  EXPECT_EQ(gateway.answer.body, R"({"a": "4 of 2 a minute; wait 60"})");
  EXPECT_EQ(header_lines(gateway), "Retry-After: 60\nAccess-Control-Allow-Origin: *\n");
}

TEST(Answer, DescribesTheEnforcedWindowWithTheLeastShareLeft) {
  Gateway gateway(two_limits("algorithm: fixed_window, rate: [4/s, 10/m]", "rate: 1/h, mode: detect"));
  gateway.send();
  EXPECT_EQ(gateway.header("X-RateLimit-Limit"), "4");
  gateway.passed_of(3);
  gateway.wait(kSecond);
  gateway.send();
  EXPECT_EQ(gateway.header("X-RateLimit-Limit"), "10");
  EXPECT_EQ(gateway.header("X-RateLimit-Remaining"), "5");
}

TEST(Answer, RetryAfterIsTrueOfEveryLimitOnTheRoute) {
  const char* const algorithms[]{"token_bucket", "fixed_window", "sliding_window"};
  std::mt19937 random(1);
  const auto any_limit = [&] {
    const std::array picks{random() % 3, 1 + random() % 3, 3 + random() % 9, random() % 2};
    return fmt::format("algorithm: {}, rate: [{}/2s, {}/m], count_denied: {}", algorithms[picks[0]], picks[1],
                       picks[2], picks[3]);
  };
  for (int round = 0; round < 200; ++round) {
    const std::string first = any_limit();
    const std::string policy = two_limits(first, any_limit());
    FakeStore store;
    Gateway gateway(policy, round % 2 == 0 ? &store : nullptr);
    for (int i = 0; i < 60; ++i) {
      gateway.wait(static_cast<Nanos>(random() % 900) * kMillisecond);
      if (gateway.send() == 200 || random() % 3 != 0) continue;
      const int seconds = std::stoi(gateway.header("Retry-After"));
      ASSERT_GE(seconds, 1);
      gateway.wait(seconds * kSecond);
      ASSERT_EQ(gateway.send(), 200) << "round " << round << "\n" << policy;
    }
  }
}

}  // namespace
}  // namespace rlbpf::test
