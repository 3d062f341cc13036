#include "base/address.hpp"

#include <gtest/gtest.h>

#include <random>

#include "base/prefix_table.hpp"
#include "base/readings.hpp"
#include "base/url.hpp"

namespace rlbpf {
namespace {

Address address(std::string_view text) { return Address::parse(text).value(); }
Prefix prefix(std::string_view text) { return Prefix::parse(text).value(); }

TEST(Address, HasOneSpelling) {
  expect_readings(Address::parse, {{"192.0.2.1", "192.0.2.1"},
                                   {"255.255.255.255", "255.255.255.255"},
                                   {"::ffff:192.0.2.1", "192.0.2.1"},
                                   {"2001:DB8:0:0::1", "2001:db8::1"},
                                   {"::", "::"}});
  expect_refused(Address::parse, {"", "192.0.2", "192.0.2.256", "192.0.02.1", " 192.0.2.1", "[::1]",
                                  "1::2::3", std::string_view("192.0.2.1\0x", 11), std::string(100, '1')});
}

TEST(Address, NeighboursCarryAcrossTheHalves) {
  EXPECT_EQ(address("192.0.2.255").next(), address("192.0.3.0"));
  EXPECT_EQ(address("2001:db8::ffff:ffff:ffff:ffff").next(), address("2001:db8:0:1::"));
  EXPECT_EQ(address("2001:db8:0:1::").previous(), address("2001:db8::ffff:ffff:ffff:ffff"));
}

TEST(Prefix, ClearsTheBitsPastItsLength) {
  expect_readings(Prefix::parse, {{"192.0.2.77/24", "192.0.2.0/24"},
                                  {"192.0.2.77/32", "192.0.2.77"},
                                  {"192.0.2.77/0", "0.0.0.0/0"},
                                  {"::ffff:192.0.2.77/120", "192.0.2.0/24"},
                                  {"2001:db8::ffff:0:0:1/65", "2001:db8:0:0:8000::/65"},
                                  {"2001:db8::1/0", "::/0"}});
  expect_refused(Prefix::parse,
                 {"192.0.2.0/", "192.0.2.0/33", "192.0.2.0/-1", "::/129", "/8", "::ffff:192.0.2.0/95"});
}

TEST(Prefix, HoldsOnlyItsOwnFamily) {
  EXPECT_EQ(prefix("192.0.2.0/25").last(), address("192.0.2.127"));
  EXPECT_TRUE(prefix("0.0.0.0/0").contains(address("192.0.2.1")));
  EXPECT_FALSE(prefix("0.0.0.0/0").contains(address("::1")));
  EXPECT_FALSE(prefix("::/0").contains(address("192.0.2.1")));
}

TEST(Endpoint, NeedsAPort) {
  expect_readings(Endpoint::parse, {{"192.0.2.1:80", "192.0.2.1:80"},
                                    {"[::1]:80", "[::1]:80"},
                                    {"localhost:80", "127.0.0.1:80"},
                                    {":80", "[::]:80"}});
  expect_refused(Endpoint::parse,
                 {"80", "192.0.2.1", "192.0.2.1:65536", "::1:80", "[::1]80", "example.com:80"});
}

TEST(Endpoint, SurvivesASocketAddress) {
  for (const char* text : {"192.0.2.1:8080", "[2001:db8::1]:443"}) {
    sockaddr_storage storage{};
    Endpoint::parse(text)->to_sockaddr(storage);
    EXPECT_EQ(Endpoint::from_sockaddr(reinterpret_cast<sockaddr*>(&storage)).to_string(), text);
  }
}

TEST(BackendUrl, IsASchemeHostAndPort) {
  expect_readings(BackendUrl::parse, {{"http://app", "http://app:80"},
                                      {"HTTPS://Example.com/", "https://example.com:443"},
                                      {"http://[::1]:9000", "http://[::1]:9000"}});
  expect_refused(BackendUrl::parse,
                 {"app:80", "http://", "http://app/v1", "http://app:0", "http://a:b@app", "http://app?x"});
}

TEST(PrefixTable, LongestPrefixWins) {
  const PrefixTable table({{prefix("10.1.0.0/16"), 2},
                           {prefix("10.0.0.0/8"), 1},
                           {prefix("10.1.0.0/16"), 3},
                           {prefix("255.255.255.255"), 4},
                           {prefix("::/0"), 5}});
  const std::pair<const char*, unsigned> cases[]{{"9.255.255.255", 0},   {"10.0.0.0", 1},
                                                 {"10.1.255.255", 3},    {"10.2.0.0", 1},
                                                 {"255.255.255.255", 4}, {"ffff::", 5}};
  for (const auto& [text, value] : cases) EXPECT_EQ(table.find(address(text)), value) << text;
  EXPECT_FALSE(PrefixTable().contains(address("10.0.0.1")));
}

TEST(PrefixTable, CombinesNestedValues) {
  const PrefixTable table({{prefix("10.0.0.0/8"), 1}, {prefix("10.1.0.0/16"), 2}}, std::bit_or<>());
  EXPECT_EQ(table.find(address("10.1.0.1")), 3U);
  EXPECT_EQ(table.find(address("10.2.0.1")), 1U);
}

TEST(PrefixTable, AgreesWithALinearSearch) {
  std::mt19937_64 random(1);
  // Few patterns, so that prefixes nest, touch and reach the ends of the address space.
  const auto word = [&] {
    return std::array<std::uint64_t, 4>{0, ~0ULL, 1ULL << 63, 0xff00ff00}[random() % 4];
  };
  for (int round = 0; round < 300; ++round) {
    std::vector<PrefixTable::Entry> entries;
    for (std::uint32_t value = 1; value <= 12; ++value) {
      const Address start = random() % 2 == 0 ? Address::from_v4(word()) : Address{word(), word()};
      entries.push_back({Prefix::of(start, static_cast<int>(random() % (start.width() + 1))), value});
    }
    const PrefixTable table(entries);
    for (const auto& probed : entries) {
      const Address first = probed.prefix.first;
      const Address last = probed.prefix.last();
      for (const Address probe :
           {first, last, Address{first.high, first.low - 1}, Address{last.high, last.low + 1}}) {
        std::pair<int, std::uint32_t> longest{-1, 0};
        for (const auto& entry : entries) {
          if (entry.prefix.contains(probe)) longest = std::max(longest, {entry.prefix.length, entry.value});
        }
        ASSERT_EQ(table.find(probe), longest.second) << "round " << round << ", " << probe.to_string();
      }
    }
  }
}

}  // namespace
}  // namespace rlbpf
