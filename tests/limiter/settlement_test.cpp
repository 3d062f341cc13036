#include <gmock/gmock.h>

#include "limiter/traffic.hpp"

namespace rlbpf::test {
namespace {

class Settling : public testing::TestWithParam<std::string_view> {
 protected:
  static std::string limit(std::string_view fields) {
    return one_limit(fmt::format("algorithm: {}, {}", GetParam(), fields));
  }
};

INSTANTIATE_TEST_SUITE_P(Algorithms, Settling,
                         testing::Values("token_bucket", "fixed_window", "sliding_window"));

TEST_P(Settling, OnlyCountedStatusesCost) {
  Traffic traffic(limit("rate: 5/10m, count: {status: [401, 403]}"));
  for (int i = 0; i < 20; ++i) traffic.answer(traffic.send(), 200);
  for (int i = 0; i < 5; ++i) traffic.answer(traffic.send(), 401);
  EXPECT_EQ(traffic.count_of(200), 25);
  EXPECT_EQ(traffic.send().status, 429);
  EXPECT_EQ(traffic.gateway.counters(0).cost, 5);
  EXPECT_EQ(traffic.gateway.counters(0).refunds, 20);
}

TEST_P(Settling, FiftyGuessesAtOnceGetFive) {
  Traffic traffic(limit("rate: 5/10m, count: {status: [401]}"));
  traffic.send_many(50);
  for (int i = 0; i < 5; ++i) traffic.answer(traffic.visits[i], 401);
  EXPECT_EQ(traffic.count_of(200), 5);
  EXPECT_EQ(traffic.count_of(429), 45);
}

TEST_P(Settling, FiftyRightPasswordsAtOnceAllPass) {
  Traffic traffic(limit("rate: 5/10m, count: {status: [401]}"));
  traffic.send_many(50);
  for (Traffic::Visit& visit : traffic.visits) {
    ASSERT_EQ(visit.status, 200);
    traffic.answer(visit, 200);
  }
}

TEST_P(Settling, LeavingBeforeTheAnswerBuysNoGuess) {
  Traffic traffic(limit("rate: 2/10m, count: {status: [401]}"));
  traffic.end(traffic.send());  // It never reached the backend.
  for (int i = 0; i < 2; ++i) {
    Traffic::Visit& visit = traffic.send();
    visit.settlement.note_backend_reached();
    visit.settlement.note_own_error(408);
    traffic.end(visit);
  }
  EXPECT_EQ(traffic.count_of(200), 3);
  EXPECT_EQ(traffic.send().status, 429);
}

TEST_P(Settling, WithoutAReserveRequestsInFlightHoldNothing) {
  Traffic traffic(limit("rate: 2/10m, count: {status: [404], reserve: false}"));
  traffic.send_many(20);
  EXPECT_EQ(traffic.count_of(200), 20);
  for (int i = 0; i < 2; ++i) traffic.answer(traffic.visits[i], 404);
  EXPECT_EQ(traffic.send().status, 429);
}

TEST_P(Settling, TheGatewaysOwnErrorsCanBeFree) {
  Traffic traffic(limit("rate: 1/h, count: {not_status: [5xx]}"));
  Traffic::Visit& failed = traffic.send();
  failed.settlement.note_own_error(502);
  traffic.end(failed);
  EXPECT_EQ(traffic.send().status, 200);
  EXPECT_EQ(traffic.send().status, 429);
}

TEST_P(Settling, AHeaderStatesACostNoLowerThanTheReserve) {
  Gateway gateway(limit("rate: 10/h, cost: {from: 'header:X-Cost', reserve: 2}"));
  const auto send = [&](std::string_view cost) { return gateway.send({.headers = {{"X-Cost", cost}}}); };
  for (const std::string_view malformed : {"-5", "1.5", "1e3", "+1", "0x1", "", "1, 2"})
    EXPECT_EQ(send(malformed), 400) << malformed;
  EXPECT_EQ(send("99999999999999999999999"), 429);
  EXPECT_EQ(send("0"), 200);
  EXPECT_EQ(gateway.send({.headers = {{"X-Cost", "1"}, {"x-cost", "6"}}}), 200);
  EXPECT_EQ(gateway.header("X-RateLimit-Remaining"), "2");
}

TEST_P(Settling, AChunkedBodyPaysForItsBytesAfterwards) {
  Traffic traffic(limit("rate: 1000/h, cost: {from: request_bytes}"));
  traffic.answer(traffic.send({.body = {.length = 400}}), 200);
  Traffic::Visit& chunked = traffic.send();
  chunked.settlement.note_request_bytes(600);
  traffic.answer(chunked, 200);
  EXPECT_EQ(traffic.count_of(200), 2);
  EXPECT_EQ(traffic.send().status, 429);
}

TEST_P(Settling, RoutesShareACounterOnTheirOwnTerms) {
  Gateway gateway(fmt::format(R"(
limits: {{a: {{algorithm: {}, rate: 2/h}}}}
routes:
  - {{match: {{path: /large}}, limits: [{{name: a, {}: 10, cost: 3}}]}}
  - {{limits: [a]}})",
                              GetParam(), GetParam() == "token_bucket" ? "burst" : "max"));
  EXPECT_EQ(gateway.passed_of(5), 2);
  EXPECT_EQ(gateway.send({.path = "/large"}), 200);
  // The small route must not forgive what the large one has taken.
  EXPECT_EQ(gateway.send(), 429);
  EXPECT_EQ(gateway.passed_of(5, {.path = "/large"}), 1);
}

TEST(Charging, SettingsThatCannotWorkAreRefused) {
  for (const auto& [fields, cause] : std::vector<std::pair<std::string_view, std::string_view>>{
           {"rate: 5/s, cost: 6", "no request could pass"},
           {"rate: 5/s, cost: -1", "not a whole number"},
           {"rate: 5/s, cost: {reserve: 2}", "is required"},
           {"rate: 5/s, cost: {from: response_jsn:a}", "did you mean 'response_json'"},
           {"rate: 5/s, cost: {from: [response_bytes, 'response_json:a']}", "can be added up"},
           {"rate: 5/s, count: {}", "needs status or not_status"},
           {"rate: 5/s, count: {status: [700]}", "not a status"},
           {"rate: 5/s, wait: 2h", "at most 1h"},
           {"rate: 5/s, wait: 1s, count_denied: true", "count_denied"},
           {"rate: 5/d, timezone: Mars/Olympus", "not a time zone"},
           {"rate: 5/d, timezone: /etc/localtime", "not a time zone"},
           {"algorithm: token_bucket, rate: 5/d, timezone: UTC", "fixed_window alone"}}) {
    EXPECT_THAT([&] { policy_from(one_limit(fields)); },
                testing::ThrowsMessage<std::invalid_argument>(testing::HasSubstr(std::string(cause))))
        << fields;
  }
}

}  // namespace
}  // namespace rlbpf::test
