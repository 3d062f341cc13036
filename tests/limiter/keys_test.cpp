// Which spellings of a key share its budget.
#include <gtest/gtest.h>

#include "limiter/gateway.hpp"

namespace rlbpf::test {
namespace {

// Each of `same` shares the budget of `usual`, and each of `others` has its own.
template <typename MakeCall>
void expect_one_budget(const std::string& key, MakeCall call_with, std::string_view usual,
                       const std::vector<std::string_view>& same,
                       const std::vector<std::string_view>& others) {
  const auto second_status = [&](std::string_view first, std::string_view second) {
    Gateway gateway(one_limit("rate: 1/h, key: " + key));
    EXPECT_EQ(gateway.send(call_with(first)), 200) << first;
    return gateway.send(call_with(second));
  };
  for (const std::string_view spelling : same) {
    EXPECT_EQ(second_status(usual, spelling), 429) << key << ": " << spelling;
    EXPECT_EQ(second_status(spelling, usual), 429) << key << ": " << spelling;
  }
  for (const std::string_view other : others)
    EXPECT_EQ(second_status(usual, other), 200) << key << ": " << other;
}

Call with_query(std::string_view query) { return {.query = query}; }
Call with_cookie(std::string_view line) { return {.headers = {{"Cookie", line}}}; }
Call with_credentials(std::string_view value) { return {.headers = {{"Authorization", value}}}; }

TEST(Keys, AParameterCountsUnderEveryNameThatABackendGivesIt) {
  expect_one_budget("query:api_key", with_query, "api_key=k",
                    {"api.key=k", "api+key=k", "api%5Bkey=k", "+api_key=k", "api_key%00x=k", "api_key[]=k",
                     "api.key[0]=k", "[api_key]=k", "API_KEY=k", "?api_key=k", "x=1;api_key=k", "api_key=k;x",
                     "api_key=decoy&api.key=k", "api_key=k\xa0", "x=1&api.key=k\x85\xa0"},
                    {"api_keys=k", "api_key1=k", "api_key[name]=k", "xapi_key=k", "api-key=k", "api_key=K",
                     "api_key=k%3Bx", "x=api_key%3Dk", "api_key=k\xc3\xa0", "api_key=k\xa0&x=1"});
}

TEST(Keys, ACookieCountsInEveryEncoding) {
  expect_one_budget("cookie:session_id", with_cookie, "session_id=a+b",
                    {"session_id=a%20b", "session_id=\"a+b\"", "session_id=\"a+b", R"(session_id="\141\+b")",
                     "session.id=a+b", "session%5Fid=a+b", "session_id[]=a+b",
                     "\xa0session_id=\xe2\x80\x83"
                     "a+b\xa0"},
                    {"session_id=a", "session_ids=a+b",
                     "session_id=\xd0\x96"
                     "a+b"});
}

TEST(Keys, ABasicCredentialCountsInEveryEncoding) {
  for (const std::string key : {"header:Authorization", "bearer", "[ip, header:Authorization]"}) {
    expect_one_budget(
        key, with_credentials, "Basic dTo/Pz8/cA==",
        {"basic dTo/Pz8/cA", "Basic dTo/Pz8/cB==", "Basic dTo_Pz8_cA====", "Basic d.T o/P-z8/cA==",
         "Basic dTo/Pz8/cA==junk", "Basic d=To/Pz8/cA==junk", "Basic dT==o/Pz8/cA"},
        {"Basic dTo/Pz8/cQ=="});
  }
}

TEST(Keys, ATokensSignatureCountsInEveryEncoding) {
  expect_one_budget("bearer", with_credentials, "Bearer eyJ9.e30.ab-A",
                    {"Bearer eyJ9.e30.ab+A", "Token eyJ9.e30.ab-A==", "eyJ9.e30.ab-A"},
                    {"Bearer eyJ9.e30.ab-B"});
}

TEST(Keys, WhatFollowsACredentialGivesItNoNewBudget) {
  for (const std::string key : {"header:Authorization", "bearer"}) {
    expect_one_budget(key, with_credentials, "Bearer k",
                      {"Bearer k x", "Bearer k, a=1", "Bearer k;a", R"(Bearer token="k")"}, {"Bearer kx"});
    expect_one_budget(key, with_credentials, "Signature v=1, id=a", {}, {"Signature v=1, id=b"});
  }
}

TEST(Keys, AnotherNameForAKeyDoesNotStandInForIt) {
  Gateway gateway(one_limit("rate: 9/h, key: query:api_key, missing_key: reject"));
  EXPECT_EQ(gateway.send({.query = "api.key=k"}), 401);
}

TEST(Keys, AnUnusualFormKeepsTheNameThatReleasedGatewaysGiveIt) {
  FakeStore store;
  Gateway(one_limit("rate: 9/h, key: header:Authorization"), &store).send(with_credentials("Basic dTpwcA"));
  const auto name_of = [](std::string_view value) { return "a:" + sha256_hex(value).substr(0, 32); };
  EXPECT_EQ(store.asked, (std::vector{name_of("Basic dTpwcA"), name_of("Basic dTpwcA==")}));
}

TEST(Keys, ARejectedRequestPaysTheOtherLimitsAndLearnsNothingOnceTheyRefuse) {
  const std::string keyed = "rate: 9/h, key: bearer, missing_key: reject";
  for (const std::string& policy : {two_limits(keyed, "rate: 2/h"), two_limits("rate: 2/h", keyed)}) {
    Gateway gateway(policy);
    EXPECT_EQ(gateway.send(), 401);
    EXPECT_EQ(gateway.send(), 401);
    EXPECT_EQ(gateway.send(), 429);
    EXPECT_EQ(gateway.send(with_credentials("Bearer k")), 429);
  }
}

TEST(Keys, ANat64ClientIsItsIpv4Address) {
  Gateway gateway(one_limit("rate: 1/h, exempt: [192.0.2.4]") +
                  "deny: [192.0.2.3]\nallow: ['64:ff9b::a00:0/104']");
  EXPECT_EQ(gateway.send({.from = "64:ff9b::192.0.2.1"}), 200);
  EXPECT_EQ(gateway.send({.from = "192.0.2.1"}), 429);
  EXPECT_EQ(gateway.send({.from = "64:ff9b::192.0.2.2"}), 200);
  EXPECT_EQ(gateway.send({.from = "64:ff9b::192.0.2.3"}), 403);
  EXPECT_EQ(gateway.passed_of(3, {.from = "64:ff9b::192.0.2.4"}), 3);
  EXPECT_EQ(gateway.passed_of(3, {.from = "64:ff9b::10.0.0.1"}), 3);
}

}  // namespace
}  // namespace rlbpf::test
