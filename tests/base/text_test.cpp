#include "base/text.hpp"

#include <gtest/gtest.h>

#include "base/crypto.hpp"
#include "base/encoding.hpp"
#include "base/json_text.hpp"
#include "base/log.hpp"
#include "base/readings.hpp"
#include "base/units.hpp"

namespace rlbpf {
namespace {

using namespace std::string_view_literals;

TEST(Units, Rates) {
  expect_readings(parse_rate, {{"100/s", "100/s"},
                               {"0.5/s", "0.5/s"},
                               {"300/m", "300/m"},
                               {"10/30s", "10/30s"},
                               {"1000/hour", "1000/h"},
                               {"5/d", "5/d"},
                               {"10r/s", "10/s"},
                               {"30r/m", "30/m"},
                               {"1,000/Min", "1000/m"},
                               {" 5 / 60s ", "5/m"},
                               {"1/500ms", "1/0.5s"}});
  expect_refused(parse_rate, {"", "100", "/s", "100/", "-1/s", "inf/s", "nan/s", "1/0s", "1/30",
                              "1/fortnight", "1/2month", "1,5/s", "1.000/s", "1/s/s"});
}

TEST(Units, Durations) {
  expect_readings<Nanos>(parse_duration, {{"50ms", 50 * kMillisecond},
                                          {"1.5s", 1500 * kMillisecond},
                                          {"10m", 10 * kMinute},
                                          {"1h30m", 90 * kMinute},
                                          {"2 days", 2 * kDay},
                                          {"0", 0}});
  expect_refused(parse_duration, {"", "10", "s", "-1s", "1h30", "1y", "4000d", "1e300s"});
}

TEST(Units, BitsAreNeverTakenForBytes) {
  expect_readings<double>(parse_size, {{"1500", 1500}, {"64KiB", 65536}, {"10MB", 1e7}, {"8Mbit", 1e6}});
  expect_readings<double>(parse_bandwidth, {{"10Mbit/s", 1.25e6}, {"2MB/s", 2e6}, {"1Gbps", 1.25e8}});
  expect_refused(parse_size, {"", "MB", "10M", "10Mb"});
  expect_refused(parse_bandwidth, {"", "100", "100/s", "10Mb/s", "10MB", "10MB/m"});
}

TEST(Units, Counts) {
  expect_readings<std::uint64_t>(
      parse_count, {{"0", 0}, {"1,000", 1000}, {"1 000 000", 1'000'000}, {"1_000", 1000}, {"1000.0", 1000}});
  expect_refused(parse_count, {"", "-1", "1.5", "1.000", "1,00", "1,0000", "1e30", "ten"});
}

TEST(Clock, Formats) {
  EXPECT_EQ(format_utc(1'709'136'060 * kSecond), "2024-02-28T16:01:00Z");
  const std::pair<Nanos, const char*> cases[]{{0, "0s"},
                                              {250 * kMillisecond, "250ms"},
                                              {kSecond + 1, "2s"},
                                              {90 * kMinute, "1h30m"},
                                              {kDay + kSecond, "1d1s"}};
  for (const auto& [duration, text] : cases) EXPECT_EQ(format_duration(duration), text);
}

TEST(Text, PercentDecodesOnce) {
  const std::pair<const char*, const char*> cases[]{
      {"%6cogin", "login"}, {"a%2F", "a/"}, {"%2541", "%41"}, {"%4", "%4"}, {"%zz%", "%zz%"}};
  for (const auto& [text, expected] : cases) {
    std::string decoded;
    append_percent_decoded(decoded, text);
    EXPECT_EQ(decoded, expected);
  }
}

TEST(Text, StaysTextInLogs) {
  EXPECT_EQ(printable("a\r\n\x1b[0m\xff"), R"(a\x0d\x0a\x1b[0m\xff)");
  EXPECT_EQ(printable("abcdef", 3), "abc...");
  std::string json;
  append_json_string(json, "\"\\\n\xff");
  EXPECT_EQ(json, R"("\"\\\u000a\u00ff")");
}

TEST(Text, SuggestsTheNearestName) {
  const std::vector<std::string_view> names{"rate", "burst", "trusted_proxies"};
  expect_readings([&](std::string_view word) { return nearest_name(word, names); },
                  {{"brust", "burst"}, {"RATE", "rate"}, {"rates", "rate"}, {"trusted", "trusted_proxies"}});
  EXPECT_EQ(suggest("colour", names), "expected one of: rate, burst, trusted_proxies");
}

TEST(Encoding, EveryWayOfSavingGivesTheSameText) {
  expect_readings(decode_text, {{"a\nb", "a\nb"},
                                {"\xef\xbb\xbfx\r\ny\r", "x\ny\n"},
                                {"\xff\xfex\0\r\0\n\0"sv, "x\n"},
                                {"\xfe\xff\0x\0\xe9"sv, "x\xc3\xa9"},
                                {"x\0y\0"sv, "xy"},
                                {"\xff\xfe\0\0x\0\0\0"sv, "x"},
                                {"", ""}});
  expect_refused(decode_text, {"xy\0z"sv, "\xff\xfex\0y"sv});
  EXPECT_TRUE(is_utf8("caf\xc3\xa9"));
  EXPECT_FALSE(is_utf8("caf\xe9"));
  EXPECT_EQ(trim_unicode("\xc2\xa0 x \xe2\x80\x8b"), "x");
}

TEST(Crypto, MatchesThePublishedVectors) {
  EXPECT_EQ(sha256_hex("abc"), "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
  EXPECT_EQ(sha1_hex("abc"), "a9993e364706816aba3e25717850c26c9cd0d89d");
}

TEST(LogThrottle, AdmitsABurstAndThenOneAnInterval) {
  log::Throttle throttle(kSecond, 3);
  const auto admitted_at = [&](Nanos now) {
    int admitted = 0;
    for (int i = 0; i < 10; ++i) admitted += throttle.admit(now) ? 1 : 0;
    return admitted;
  };
  EXPECT_EQ(admitted_at(kHour), 3);
  EXPECT_EQ(admitted_at(kHour + kSecond), 1);
  EXPECT_EQ(admitted_at(kDay), 3);
}

}  // namespace
}  // namespace rlbpf
