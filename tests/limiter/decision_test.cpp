#include <gtest/gtest.h>

#include "limiter/gateway.hpp"

namespace rlbpf::test {
namespace {

Call with_key(std::string_view key) { return {.headers = {{"X-Api-Key", key}}}; }

TEST(Decision, ABurstPassesAndThenTheRate) {
  Gateway gateway(one_limit("rate: 1/m, burst: 200"));
  EXPECT_EQ(gateway.passed_of(250), 200);
  EXPECT_EQ(gateway.counters(0).allowed, 200U);
  EXPECT_EQ(gateway.counters(0).limited, 50U);
  EXPECT_EQ(gateway.send({.from = "192.0.2.2"}), 200);
  gateway.wait(3 * kMinute - 1);
  EXPECT_EQ(gateway.passed_of(5), 2);
}

TEST(Decision, ARateThatDoesNotDivideItsPeriodRefillsWithinIt) {
  Gateway gateway(one_limit("rate: 3/s"));
  EXPECT_EQ(gateway.passed_of(5), 3);
  EXPECT_EQ(gateway.header("X-RateLimit-Reset"), "1");
  gateway.wait(kSecond);
  EXPECT_EQ(gateway.passed_of(5), 3);
}

TEST(Decision, WhoSharesABudget) {
  struct Case {
    std::string key;
    Call first, same, other;
  };
  const Case cases[]{
      {"ip", {}, {.from = "::ffff:192.0.2.1"}, {.from = "192.0.2.2"}},
      {"ip", {.from = "2001:db8::1"}, {.from = "2001:db8::ffff:2"}, {.from = "2001:db8:0:1::1"}},
      {"host", {}, {.from = "192.0.2.2"}, {.host = "other.com"}},
      {"header:x-api-key",
       with_key("k"),
       {.headers = {{"X-API-KEY", "new"}, {"X-Api-Key", "k"}}},
       with_key("K")},
      {"header:Authorization",
       {.headers = {{"Authorization", "Bearer t"}}},
       {.headers = {{"Authorization", "bEARER  t"}}},
       {.headers = {{"Authorization", "Bearer T"}}}},
      {"cookie:id",
       {.headers = {{"Cookie", "id=k"}}},
       {.headers = {{"Cookie", "a=b; id=\"%6b\""}}},
       {.headers = {{"Cookie", "xid=k; id=j"}}}},
      {"query:id", {.query = "id=a+b"}, {.query = "x=1&%69d=a%20b"}, {.query = "id=a"}},
      {"[query:a, query:b]", {.query = "a=1,2&b=3"}, {.query = "b=3&a=1,2"}, {.query = "a=1&b=2,3"}}};
  for (const auto& [key, first, same, other] : cases) {
    Gateway gateway(one_limit("rate: 1/h, key: " + key));
    EXPECT_EQ(gateway.send(first), 200) << key;
    EXPECT_EQ(gateway.send(same), 429) << key;
    EXPECT_EQ(gateway.send(other), 200) << key;
  }
}

TEST(Decision, MissingKey) {
  const std::tuple<std::string, int, int> cases[]{{"skip", 200, 200}, {"ip", 200, 429}, {"reject", 401, 401}};
  for (const auto& [choice, first, second] : cases) {
    Gateway gateway(one_limit("rate: 1/h, key: header:X-Api-Key, missing_key: " + choice));
    EXPECT_EQ(gateway.send(), first) << choice;
    EXPECT_EQ(gateway.send(with_key("")), second) << choice;
    EXPECT_EQ(gateway.send(with_key("192.0.2.1")), 200) << choice;
  }
}

TEST(Decision, TooManyValuesForAKeyAreRefused) {
  Gateway gateway(one_limit("rate: 9/h, key: query:k"));
  EXPECT_EQ(gateway.send({.query = "k=1&k=2&k=3&k=4&k=4"}), 200);
  EXPECT_EQ(gateway.send({.query = "k=1&k=2&k=3&k=4&k=5"}), 400);
}

TEST(Decision, TheLongerPrefixWinsBetweenAllowAndDeny) {
  Gateway gateway(one_limit("rate: 1/h, exempt: [127.0.0.0/8]") +
                  "allow: [10.1.0.0/16]\ndeny: [10.0.0.0/8, 10.1.1.0/24]");
  EXPECT_EQ(gateway.send({.from = "10.0.0.1"}), 403);
  EXPECT_EQ(gateway.send({.from = "10.1.1.1"}), 403);
  EXPECT_EQ(gateway.passed_of(3, {.from = "10.1.0.1"}), 3);
  EXPECT_EQ(gateway.passed_of(3, {.from = "127.0.0.1"}), 3);
  EXPECT_EQ(gateway.passed_of(3), 1);
}

TEST(Decision, RoutesShareALimitAndTheRestIsFree) {
  Gateway gateway(
      "limits: {a: {rate: 1/h}}\nroutes: [{match: {path: /a}, limits: [a]}, {match: {path: /b}, limits: "
      "[a]}]");
  EXPECT_EQ(gateway.send({.path = "/a"}), 200);
  EXPECT_EQ(gateway.send({.path = "/b"}), 429);
  EXPECT_EQ(gateway.passed_of(3), 3);
  EXPECT_TRUE(gateway.answer.headers.empty());
}

TEST(Decision, BothReadingsOfAPathAreLimited) {
  const std::pair<const char*, int> cases[]{{"/u/a%2Fb", 1},     {"/u/..", 1},     {"/u/%2e%2e", 1},
                                            {"/u/..%2Fopen", 1}, {"/x/../u/a", 1}, {"/%6fpen", 2},
                                            {"//open", 2}};
  for (const auto& [sent, passed] : cases) {
    Gateway gateway(
        "limits: {a: {rate: 1/h}, b: {rate: 2/h}}\n"
        "routes: [{match: {path: /u/:id}, limits: [a, b]}, {match: {path: /open}, limits: [b]}]");
    EXPECT_EQ(gateway.passed_of(3, {.path = sent}), passed) << sent;
  }
}

TEST(Decision, Modes) {
  struct Case {
    std::string policy;
    int passed;
    unsigned detected, shadowed;
  };
  const Case cases[]{
      {one_limit("rate: 1/h") + "mode: detect", 3, 2, 0},
      {one_limit("rate: 1/h, mode: shadow"), 3, 0, 2},
      {one_limit("rate: 1/h, mode: off"), 3, 0, 0},
      {one_limit("rate: 1/h, mode: block") + "mode: off", 1, 0, 0},
      {one_limit("rate: 1/h, mode: block") + "enabled: false\ndeny: [0.0.0.0/0]", 3, 0, 0},
      {"limits: {a: {rate: 1/h, mode: block}}\nroutes: [{limits: [a], mode: detect}]", 3, 2, 0}};
  for (const auto& [policy, passed, detected, shadowed] : cases) {
    SCOPED_TRACE(policy);
    Gateway gateway(policy);
    EXPECT_EQ(gateway.passed_of(3), passed);
    EXPECT_EQ(gateway.answer.headers.empty(), passed == 3);
    EXPECT_EQ(gateway.counters(0).detected, detected);
    EXPECT_EQ(gateway.counters(0).shadowed, shadowed);
  }
}

TEST(Decision, DetectCountsWhatBlockWouldRefuse) {
  for (const std::string algorithm : {"token_bucket", "fixed_window", "sliding_window"}) {
    Gateway blocking(one_limit("rate: [2/s, 7/m], algorithm: " + algorithm));
    Gateway detecting(one_limit("rate: [2/s, 7/m], mode: detect, algorithm: " + algorithm));
    for (int i = 0; i < 1000; ++i) {
      for (Gateway* gateway : {&blocking, &detecting}) {
        gateway->send();
        gateway->wait(130 * kMillisecond);
      }
      ASSERT_EQ(detecting.counters(0).detected.load(), blocking.counters(0).limited.load())
          << algorithm << " " << i;
    }
  }
}

TEST(Decision, ABlockedClientDoesNotDrainASharedLimit) {
  const std::string site = "rate: 3/h, key: global";
  for (const std::string& policy : {two_limits(site, "rate: 1/h"), two_limits("rate: 1/h", site)}) {
    for (const bool shared : {false, true}) {
      SCOPED_TRACE(policy);
      FakeStore store;
      Gateway gateway(policy, shared ? &store : nullptr);
      EXPECT_EQ(gateway.passed_of(50), 1);
      EXPECT_EQ(gateway.send({.from = "192.0.2.2"}), 200);
      EXPECT_EQ(gateway.send({.from = "192.0.2.3"}), 200);
      EXPECT_EQ(gateway.send({.from = "192.0.2.4"}), 429);
    }
  }
}

TEST(Decision, CountDeniedChargesALimitOnlyWhenItIsReached) {
  const std::string counting = "rate: 3/h, key: global, count_denied: true";
  const std::pair<std::string, int> cases[]{{two_limits(counting, "rate: 1/h"), 429},
                                            {two_limits("rate: 1/h", counting), 200}};
  for (const auto& [policy, status] : cases) {
    Gateway gateway(policy);
    EXPECT_EQ(gateway.passed_of(3), 1);
    EXPECT_EQ(gateway.send({.from = "192.0.2.2"}), status) << policy;
  }
}

TEST(Decision, ConcurrencyCountsRequestsInFlight) {
  Gateway gateway(one_limit("algorithm: concurrency, max: 2"));
  Decision first(gateway.table, nullptr);
  Decision second(gateway.table, nullptr);
  EXPECT_EQ(gateway.begin(first), 200);
  EXPECT_EQ(gateway.begin(second), 200);
  gateway.wait(kDay);
  EXPECT_EQ(gateway.passed_of(3), 0);
  first.release();
  EXPECT_EQ(gateway.passed_of(3), 3);
}

TEST(Decision, AnApplyKeepsCountersWhileNameKeyAndAlgorithmStay) {
  const std::pair<std::string, int> cases[]{{one_limit("rate: 5/h"), 1},
                                            {one_limit("rate: 5/s"), 1},
                                            {one_limit("rate: 8/h"), 4},
                                            {one_limit("rate: 2/h"), 0},
                                            {one_limit("rate: 5/h, key: [ip, host]"), 5},
                                            {one_limit("rate: 5/h, algorithm: sliding_window"), 5},
                                            {"limits: {b: {rate: 5/h}}\nroutes: [{limits: [b]}]", 5}};
  for (const auto& [policy, passed] : cases) {
    Gateway gateway(one_limit("rate: 5/h"));
    gateway.passed_of(4);
    gateway.apply(policy);
    EXPECT_EQ(gateway.passed_of(10), passed) << policy;
  }
}

TEST(Decision, AChangedRateCountsFromTheApply) {
  Gateway gateway(one_limit("rate: 1/h, burst: 5"));
  gateway.passed_of(5);
  gateway.apply(one_limit("rate: 1/s, burst: 5"));
  gateway.wait(2 * kSecond);
  gateway.apply(one_limit("rate: 1/s, burst: 5"));
  EXPECT_EQ(gateway.passed_of(5), 2);
  EXPECT_EQ(gateway.counters(0).allowed, 7U);
}

TEST(Decision, ALimitedKeyOutlastsMadeUpKeys) {
  Gateway gateway(two_limits("rate: 1000000/s, key: global", "rate: 1/h, key: header:X-Api-Key"));
  EXPECT_EQ(gateway.passed_of(2, with_key("abuser")), 1);
  for (int i = 0; i < 20'000; ++i) {
    gateway.wait(kMillisecond);
    gateway.send(with_key(std::to_string(i)));
  }
  EXPECT_GT(gateway.table.evictions(), 0U);
  EXPECT_EQ(gateway.send(with_key("abuser")), 429);
}

TEST(SharedDecision, GatewaysEnforceOneLimitUnlessItIsLocal) {
  for (const auto& [sync, passed] : {std::pair<std::string, int>{"exact", 200}, {"local", 250}}) {
    FakeStore store;
    Gateway left(one_limit("rate: 1/m, burst: 200, sync: " + sync), &store);
    Gateway right(one_limit("rate: 1/m, burst: 200, sync: " + sync), &store);
    EXPECT_EQ(left.passed_of(125) + right.passed_of(125), passed) << sync;
  }
}

TEST(SharedDecision, AllCountersOfARequestGoInOneRoundTrip) {
  FakeStore store;
  Gateway gateway(
      two_limits("rate: [2/s, 9/d]", "rate: 3/h, key: global, count_denied: true, algorithm: fixed_window"),
      &store);
  for (const int status : {200, 200, 429, 429}) {
    EXPECT_EQ(gateway.send(), status);
    EXPECT_EQ(gateway.round_trips, 1);
  }
  EXPECT_EQ(gateway.passed_of(2, {.from = "192.0.2.2"}), 1);
}

TEST(SharedDecision, TheStoreSeesOnlyADigestOfASecret) {
  FakeStore store;
  Gateway gateway(two_limits("rate: 1/s", "rate: 1/s, key: header:X-Api-Key"), &store);
  gateway.send(with_key("abc"));
  EXPECT_EQ(store.asked, (std::vector<std::string>{"a:192.0.2.1", "b:ba7816bf8f01cfea414140de5dae2223"}));
}

TEST(SharedDecision, FailModes) {
  struct Case {
    std::string policy;
    int first, second;
    bool failed_open;
  };
  const Case cases[]{
      {one_limit("rate: 1/h"), 200, 429, false},
      {one_limit("rate: 1/h") + "fail_mode: fail_open", 200, 200, true},
      {one_limit("rate: 1/h") + "fail_mode: fail_close", 503, 503, false},
      {one_limit("rate: 1/h, fail_mode: fail_open") + "fail_mode: fail_close", 200, 200, true},
      {one_limit("rate: 1/h, mode: detect") + "fail_mode: fail_close", 200, 200, true},
      {one_limit("rate: 1/h, sync: local") + "fail_mode: fail_close", 200, 429, false},
      {two_limits("rate: 1/h, fail_mode: fail_open", "rate: 1/h"), 200, 429, false},
      {"limits: {a: {rate: 1/h, fail_mode: fail_open}}\nroutes: [{limits: [a], fail_mode: fail_close}]", 503,
       503, false}};
  for (const auto& [policy, first, second, failed_open] : cases) {
    for (const bool connected : {false, true}) {
      SCOPED_TRACE(policy);
      FakeStore store;
      store.connected = connected;
      store.times_out = true;
      Gateway gateway(policy, &store);
      EXPECT_EQ(gateway.send(), first);
      EXPECT_EQ(gateway.send(), second);
      EXPECT_EQ(gateway.decision.transaction().failed_open(), failed_open);
      EXPECT_TRUE(connected || store.asked.empty());
    }
  }
}

TEST(SharedDecision, FailCloseNeedsAStoreToFail) {
  EXPECT_EQ(Gateway(one_limit("rate: 2/h, fail_mode: fail_close")).passed_of(3), 2);
}

TEST(SharedDecision, SharingResumes) {
  FakeStore store;
  Gateway gateway(one_limit("rate: 2/h, fail_mode: fail_open"), &store);
  EXPECT_EQ(gateway.send(), 200);
  store.connected = false;
  EXPECT_EQ(gateway.passed_of(5), 5);
  EXPECT_TRUE(gateway.answer.headers.empty());
  store.connected = true;
  EXPECT_EQ(gateway.passed_of(5), 1);
}

}  // namespace
}  // namespace rlbpf::test
