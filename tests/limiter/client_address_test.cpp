#include "limiter/client_address.hpp"

#include <gtest/gtest.h>

#include "base/readings.hpp"
#include "limiter/gateway.hpp"

namespace rlbpf::test {
namespace {

TEST(ClientAddress, ReadsEveryFormOfAnEntry) {
  const auto parse = [](std::string_view entry) { return parse_forwarded_entry(entry); };
  expect_readings(parse, {{"192.0.2.1:4711", "192.0.2.1"},
                          {"::ffff:192.0.2.1", "192.0.2.1"},
                          {"[2001:db8::1]:80", "2001:db8::1"},
                          {"fe80::1%eth0", "fe80::1"},
                          {"2001:db8::1:46532", "2001:db8::1"},
                          {R"(proto=https;For="[2001:db8::1]";by=10.0.0.1)", "2001:db8::1"}});
  expect_refused(parse, {"", "unknown", "192.0.2.1:http", "by=10.0.0.1", "for=_hidden",
                         "for=192.0.2.1;for=192.0.2.2", "[::1"});
}

TEST(ClientAddress, BelievesOnlyTrustedProxies) {
  const std::string trusted = "trusted_proxies: [10.0.0.0/8]";
  struct Case {
    std::string rule;
    std::string_view peer;
    std::vector<std::string_view> lines;
    std::string_view client;
  };
  const Case cases[]{
      {"", "10.0.0.1", {"192.0.2.1"}, "10.0.0.1"},
      {trusted, "203.0.113.1", {"192.0.2.1"}, "203.0.113.1"},
      {trusted, "10.0.0.1", {}, "10.0.0.1"},
      {trusted, "10.0.0.1", {"192.0.2.9, 192.0.2.1, 10.0.0.2"}, "192.0.2.1"},
      {trusted, "10.0.0.1", {"192.0.2.9", "192.0.2.1,,", "10.0.0.2"}, "192.0.2.1"},
      {trusted, "10.0.0.1", {"192.0.2.9, garbage, 10.0.0.2"}, "10.0.0.2"},
      {trusted, "10.0.0.1", {"10.0.0.3, 10.0.0.2"}, "10.0.0.3"},
      {trusted + ", header: X-Real-IP", "10.0.0.1", {"192.0.2.1"}, "10.0.0.1"},
      {trusted + ", pick: leftmost", "10.0.0.1", {"unknown, 192.0.2.9, 192.0.2.1"}, "192.0.2.9"},
      {trusted + ", pick: leftmost", "203.0.113.1", {"192.0.2.9"}, "203.0.113.1"},
      {trusted + ", trusted_hops: 0", "10.0.0.1", {"192.0.2.1"}, "10.0.0.1"},
      {trusted + ", trusted_hops: 1", "203.0.113.1", {"192.0.2.1"}, "203.0.113.1"},
      {trusted, "10.0.0.1", {R"(for=192.0.2.1;host="a\",for=192.0.2.9;for=192.0.2.8")"}, "192.0.2.1"},
      {trusted, "10.0.0.1", {R"(for="192.0.2.9, for=192.0.2.1)"}, "192.0.2.1"},
      {"trusted_hops: 1", "203.0.113.1", {"192.0.2.9, 192.0.2.1"}, "192.0.2.1"},
      {"trusted_hops: 2", "203.0.113.1", {"192.0.2.9, 192.0.2.1"}, "192.0.2.9"}};
  for (const Case& test : cases) {
    Call call{.from = test.peer};
    for (const std::string_view line : test.lines) call.headers.push_back({"x-forwarded-for", line});
    const ClientFinder finder(policy_from("client_ip: {" + test.rule + "}")->client_ip);
    EXPECT_EQ(finder.find(call.request()).address.to_string(), test.client) << "case " << &test - cases;
  }
}

TEST(ClientAddress, CloudFrontsEndsInAPortAndOneThatCannotBeReadIsNoted) {
  const ClientFinder finder(
      {.trusted_proxies = {*Prefix::parse("10.0.0.0/8")}, .header = "cloudfront-viewer-address"});
  const std::pair<std::string_view, std::string_view> cases[]{
      {"192.0.2.1:443", "192.0.2.1"},
      {"2001:db8:1:2:3:4:5:6:46532", "2001:db8:1:2:3:4:5:6"},
      {"2001:db8::3:4:5:6:443", "2001:db8::3:4:5:6"},
      {"2001:db8:::443", "2001:db8::"},
      {"unknown", "10.0.0.1"}};
  for (const auto& [value, address] : cases) {
    const Client client =
        finder.find(Call{.from = "10.0.0.1", .headers = {{"CloudFront-Viewer-Address", value}}}.request());
    EXPECT_EQ(client.address.to_string(), address);
    EXPECT_EQ(client.is_unreadable, value == "unknown");
  }
}

TEST(ClientAddress, IsWhatLimitsAndListsSee) {
  Gateway gateway(one_limit("rate: 1/h") +
                  "deny: [203.0.113.0/24]\nclient_ip: {trusted_proxies: [10.0.0.0/8], header: X-Real-IP}");
  const auto via_proxy = [&](std::string_view client) {
    return gateway.send({.from = "10.0.0.1", .headers = {{"X-Real-IP", client}}});
  };
  EXPECT_EQ(via_proxy("192.0.2.1"), 200);
  EXPECT_EQ(via_proxy("192.0.2.2"), 200);
  EXPECT_EQ(via_proxy("203.0.113.1"), 403);
  EXPECT_EQ(gateway.send({.from = "192.0.2.1"}), 429);
}

}  // namespace
}  // namespace rlbpf::test
