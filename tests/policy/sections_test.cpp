#include <gtest/gtest.h>

#include "base/text.hpp"
#include "policy/normalise.hpp"
#include "support/policy_text.hpp"

namespace rlbpf::test {
namespace {

using Strings = std::vector<std::string>;
using Protocols = std::vector<std::uint8_t>;

template <typename Item>
std::string listed(const std::vector<Item>& items) {
  Strings texts;
  texts.reserve(items.size());
  for (const Item& item : items) texts.push_back(item.to_string());
  return join(texts, " ");
}

TEST(PolicySections, Defaults) {
  const auto policy = policy_from("limits: {api: {rate: 100/s}}\npackets: [{name: all, rate: 5/s}]");
  EXPECT_TRUE(policy->enabled);
  EXPECT_EQ(policy->mode, Mode::block);
  EXPECT_EQ(policy->ipv4_prefix, 32);
  EXPECT_EQ(policy->ipv6_prefix, 64);
  EXPECT_TRUE(policy->client_ip.trusted_proxies.empty());
  EXPECT_EQ(policy->packets.at(0).sync, Sync::local);
  const Limit& limit = policy->limits.at(0);
  EXPECT_EQ(limit.algorithm, Algorithm::token_bucket);
  EXPECT_EQ(limit.key_description(), "ip");
  EXPECT_EQ(limit.fail_mode, FailMode::local);
  EXPECT_EQ(limit.missing_key, MissingKey::skip);
  EXPECT_FALSE(limit.count_denied);
}

TEST(PolicySections, BurstDefaultsToOnePeriodsCount) {
  const std::pair<std::string, std::uint64_t> cases[]{
      {"100/s", 100}, {"300/m", 300}, {"10/30s", 10}, {"0.5/s", 1}};
  for (const auto& [rate, burst] : cases) {
    EXPECT_EQ(policy_from("limits: {a: {rate: " + rate + "}}")->limits.at(0).windows.at(0).capacity, burst)
        << rate;
  }
}

TEST(PolicySections, TopLevel) {
  const auto policy = policy_from(R"(
enabled: false
mode: off
fail_mode: fail_close
allow: [192.0.2.0/24, "::1"]
deny: 203.0.113.9/24, 2001:db8::/32
ipv4_prefix: 24
ipv6_prefix: 48
client_ip: {trusted_proxies: [10.0.0.0/8], header: X-Real-IP, pick: leftmost}
packets: [{name: all, rate: 1/s}]
limits: {a: {rate: 1/s}, b: {rate: 1/s, fail_mode: fail_open}})");
  EXPECT_FALSE(policy->enabled);
  EXPECT_EQ(listed(policy->allow), "192.0.2.0/24 ::1");
  EXPECT_EQ(listed(policy->deny), "203.0.113.0/24 2001:db8::/32");
  EXPECT_EQ(policy->client_of(*Address::parse("192.0.2.7")).to_string(), "192.0.2.0/24");
  EXPECT_EQ(policy->client_of(*Address::parse("2001:db8:1:2::3")).to_string(), "2001:db8:1::/48");
  EXPECT_EQ(listed(policy->client_ip.trusted_proxies), "10.0.0.0/8");
  EXPECT_EQ(policy->client_ip.header, "X-Real-IP");
  EXPECT_TRUE(policy->client_ip.leftmost);
  EXPECT_EQ(policy->packets.at(0).mode, Mode::off);
  EXPECT_EQ(policy->limits.at(0).fail_mode, FailMode::close);
  EXPECT_EQ(policy->limits.at(1).fail_mode, FailMode::open);
}

TEST(PolicySections, Packets) {
  const auto policy = policy_from(R"(
packets:
  - name: connections
    match: {protocol: tcp, ports: [80, 8000-8099], syn: true, sources: [10.0.0.0/8]}
    rate: 100/s
    burst: 200
    new_sources: 20000/s
  - {name: dns, match: {ports: [53]}, bandwidth: 10Mbit/s, mode: detect}
  - {name: ping, match: {protocol: icmp}, bandwidth: 1MB/s, bandwidth_burst: 64KiB})");
  const PacketRule& connections = policy->packets.at(0);
  EXPECT_EQ(connections.protocols, Protocols{6});
  EXPECT_EQ(connections.ports.at(0).last, 80);
  EXPECT_EQ(connections.ports.at(1).first, 8000);
  EXPECT_EQ(connections.ports.at(1).last, 8099);
  EXPECT_EQ(connections.syn, true);
  EXPECT_EQ(listed(connections.sources), "10.0.0.0/8");
  EXPECT_EQ(connections.packets.value().rate.per_second(), 100);
  EXPECT_EQ(connections.packets.value().capacity, 200U);
  EXPECT_EQ(connections.new_sources.value().capacity, 20000U);
  const PacketRule& dns = policy->packets.at(1);
  EXPECT_EQ(dns.protocols, (Protocols{6, 17, 132}));
  EXPECT_EQ(dns.mode, Mode::detect);
  EXPECT_FALSE(dns.packets);
  EXPECT_EQ(dns.bytes.value().capacity, 1'250'000U);
  EXPECT_EQ(policy->packets.at(2).protocols, (Protocols{1, 58}));
  EXPECT_EQ(policy->packets.at(2).bytes.value().capacity, 65536U);
}

TEST(PolicySections, Limits) {
  const auto policy = policy_from(R"(
limits:
  partner:
    algorithm: fixed_window
    key: [host, header:X-Api-Key]
    rate: [1000/h, 10/s]
    sync: exact
    missing_key: reject
    count_denied: true
    exempt: [127.0.0.0/8, "::1"]
  uploads: {algorithm: concurrency, max: 20})");
  const Limit& partner = policy->limits.at(0);
  EXPECT_EQ(partner.algorithm, Algorithm::fixed_window);
  EXPECT_EQ(partner.key_description(), "host, header:x-api-key");
  EXPECT_EQ(partner.windows.at(0).rate.to_string(), "10/s");
  EXPECT_EQ(partner.windows.at(1).rate.to_string(), "1000/h");
  EXPECT_EQ(partner.sync, Sync::exact);
  EXPECT_EQ(partner.missing_key, MissingKey::reject);
  EXPECT_TRUE(partner.count_denied);
  EXPECT_TRUE(partner.exempt.contains(*Address::parse("::1")));
  EXPECT_EQ(policy->limits.at(1).windows.at(0).capacity, 20U);
  EXPECT_EQ(policy->limits.at(1).sync, Sync::local);
}

TEST(PolicySections, RoutesInheritTheResponse) {
  const auto policy = policy_from(R"(
limits: {a: {rate: 1/s}, b: {rate: 1/s}}
response: {status: 503, body: slow down}
routes:
  - match: {hosts: ["*.Example.com."], methods: [post], path: /v1/../%6cogin}
    limits: [b, a]
    upstream: [http://127.0.0.1:9000]
    response: {status: 420}
  - limits: [a])");
  const Route& route = policy->routes.at(0);
  EXPECT_EQ(route.match.hosts, Strings{"*.example.com"});
  EXPECT_EQ(route.match.methods, Strings{"POST"});
  EXPECT_EQ(route.match.paths, Strings{"/login"});
  EXPECT_EQ(route.limits, (std::vector<std::size_t>{1, 0}));
  EXPECT_EQ(listed(route.upstream), "http://127.0.0.1:9000");
  EXPECT_EQ(route.response->status, 420);
  EXPECT_EQ(route.response->body, "slow down");
  EXPECT_EQ(policy->routes.at(1).response->status, 503);
}

TEST(Normalise, Paths) {
  const std::pair<const char*, const char*> cases[]{{"", "/"},
                                                    {"/", "/"},
                                                    {"//login", "/login"},
                                                    {"/v1/../login", "/login"},
                                                    {"/%6cogin", "/login"},
                                                    {"/../../a", "/a"},
                                                    {"/a/%2e%2E/b", "/b"},
                                                    {"/a%2fb", "/a/b"},
                                                    {"/a/./b/", "/a/b/"},
                                                    {"/a/b/..", "/a/"},
                                                    {"/%252e", "/%2e"},
                                                    {"/A/...", "/A/..."}};
  std::string path;
  for (const auto& [written, expected] : cases) {
    normalise_path(written, path);
    EXPECT_EQ(path, expected) << written;
  }
}

TEST(Normalise, Hosts) {
  const std::pair<const char*, const char*> cases[]{{"Example.COM.:8080", "example.com"},
                                                    {"192.0.2.1:80", "192.0.2.1"},
                                                    {"[2001:DB8:0::1]:80", "2001:db8::1"},
                                                    {"", ""}};
  std::string host;
  for (const auto& [written, expected] : cases) {
    EXPECT_TRUE(normalise_host(written, host)) << written;
    EXPECT_EQ(host, expected);
  }
  for (const char* written : {"a b", "a:b", "a/b", "user@a", "[::1", "."})
    EXPECT_FALSE(normalise_host(written, host)) << written;
}

}  // namespace
}  // namespace rlbpf::test
