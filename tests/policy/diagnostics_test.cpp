#include <gtest/gtest.h>

#include <random>

#include "policy/bounds.hpp"
#include "policy/parse.hpp"

namespace rlbpf {
namespace {

Diagnostics diagnose(std::string text) {
  const Bundle bundle = bundle_of_text("p.yaml", std::move(text));
  Diagnostics diagnostics;
  const auto policy = parse_policy(Inputs::sealed(bundle), diagnostics);
  EXPECT_EQ(policy == nullptr, diagnostics.failed());
  return diagnostics;
}

struct Mistake {
  std::string yaml;  // follows the version line
  std::string field;
  std::string words;
};

// One mistake gets one error.
void expect_errors(std::initializer_list<Mistake> mistakes) {
  for (const auto& [yaml, field, words] : mistakes) {
    const Diagnostics diagnostics = diagnose("version: 1\n" + yaml);
    SCOPED_TRACE(yaml.substr(0, 200) + "\n" + diagnostics.to_string());
    EXPECT_EQ(diagnostics.error_count(), 1U);
    if (diagnostics.all().empty()) continue;
    EXPECT_EQ(diagnostics.all().front().field, field);
    EXPECT_TRUE(diagnostics.all().front().message.contains(words));
  }
}

std::string limit(const std::string& fields) { return "limits: {a: {" + fields + "}}\n"; }
std::string rule(const std::string& fields) { return "packets: [{name: a, " + fields + "}]"; }
std::string match(const std::string& fields) { return "routes: [{match: {" + fields + "}}]"; }

TEST(PolicyErrors, NameFileLineColumnFieldAndNearestName) {
  const std::pair<const char*, const char*> cases[]{
      {"version: 1\nlimits:\n  api:\n    rate: 1/s\n    brust: 5\n",
       "p.yaml:5:5: error: limits.api.brust: unknown field; did you mean 'burst'?"},
      {"version: 1\nmode: blokc\n", "p.yaml:2:7: error: mode: unknown value 'blokc'; did you mean 'block'?"},
      {"version: 1\nlimits: {api: {rate: 1/s}}\nroutes:\n  - limits: [api, apj]\n",
       "p.yaml:4:19: error: routes[0].limits[1]: unknown limit 'apj'; did you mean 'api'?"},
      {"version: 1\nlimits: {a: {rate: ${RATE:-1/s}, kye: ip}}\n",
       "p.yaml:2:34: error: limits.a.kye: unknown field; did you mean 'key'?"},
      {R"({"version": 1, "rutes": []})", "p.yaml:1:16: error: rutes: unknown field; did you mean 'routes'?"},
      {"version: 1\nmode: block\nmode: off\n",
       "p.yaml:3:1: error: mode: duplicate key; the first is on line 2"},
      {"version: 2\n", "p.yaml:1:10: error: version: this rlbpf reads version 1, not 2"},
      {"mode: block\n", "p.yaml:1:1: error: version: is required; start the policy with 'version: 1'"},
      {"# nothing\n", "p.yaml:1:1: error: the policy is empty; the least it needs is 'version: 1'"}};
  for (const auto& [text, expected] : cases) EXPECT_EQ(diagnose(text).to_string(), expected);
}

TEST(PolicyErrors, TopLevel) {
  expect_errors({{"enabled: maybe", "enabled", "true or false"},
                 {"allow: [10.0.0.0/33]", "allow[0]", "0 to 32"},
                 {"deny: [example.com]", "deny[0]", "not an address"},
                 {"deny_files: [feed]", "deny_files[0]", "feed"},
                 {"ipv6_prefix: 129", "ipv6_prefix", "0 to 128"},
                 {"client_ip: {pick: leftmost, trusted_hops: 1}", "client_ip.pick", "either"},
                 {"client_ip: {header: a b}", "client_ip.header", "header name"},
                 {"limits: [a]", "limits", "expected a map"},
                 {"mode: [block]", "mode", "single value"}});
}

TEST(PolicyErrors, Packets) {
  expect_errors(
      {{"packets: [{rate: 1/s}]", "packets[0].name", "required"},
       {"packets: [{name: deny, rate: 1/s}]", "packets[0].name", "choose another"},
       {"packets: [{name: a, rate: 1/s}, {name: a, rate: 1/s}]", "packets[1].name", "already"},
       {rule("match: {protocol: udp}"), "packets[0]", "needs rate"},
       {rule("rate: 1/d"), "packets[0].rate", "1/h"},
       {rule("bandwidth: 10Mb/s"), "packets[0].bandwidth", "10Mbit/s"},
       {rule("bandwidth: 1MB/s, burst: 5"), "packets[0].burst", "bandwidth_burst"},
       {rule("rate: 1/s, match: {protocol: tpc}"), "packets[0].match.protocol", "'tcp'"},
       {rule("rate: 1/s, match: {ports: [65536]}"), "packets[0].match.ports[0]", "not a port"},
       {rule("rate: 1/s, match: {ports: [90-80]}"), "packets[0].match.ports[0]", "not a port"},
       {rule("rate: 1/s, match: {ports: []}"), "packets[0].match.ports", "empty"},
       {rule("rate: 1/s, match: {sources: ''}"), "packets[0].match.sources", "no address"},
       {rule("rate: 1/s, match: {protocol: icmp, ports: [1]}"), "packets[0].match.ports", "have ports"},
       {rule("rate: 1/s, match: {protocol: udp, syn: true}"), "packets[0].match.syn", "tcp"}});
}

TEST(PolicyErrors, Limits) {
  expect_errors({{limit(""), "limits.a.rate", "required"},
                 {"limits: {'a:b': {rate: 1/s}}", "limits.a:b", "a name is"},
                 {limit("rate: 0/s"), "limits.a.rate", "above 0"},
                 {limit("rate: 1/s, burst: 0"), "limits.a.burst", "from 1"},
                 {limit("rate: 1/d, burst: 10000"), "limits.a.burst", "five years"},
                 {limit("rate: [1/s, 9/m], burst: 5"), "limits.a.burst", "one rate"},
                 {limit("rate: [1/m, 2/60s]"), "limits.a.rate[1]", "same period"},
                 {limit("rate: 1/s, max: 5"), "limits.a.max", "concurrency"},
                 {limit("rate: 1/s, sync: exatc"), "limits.a.sync", "'exact'"},
                 {limit("rate: 1/s, key: heder:X"), "limits.a.key", "'header'"},
                 {limit("rate: 1/s, key: header"), "limits.a.key", "header:NAME"},
                 {limit("rate: 1/s, key: [ip, ~]"), "limits.a.key[1]", "empty"},
                 {limit("rate: 1/s, key: [header: X]"), "limits.a.key[0]", "no space"},
                 {limit("algorithm: fixed_window, rate: 0.5/s"), "limits.a.rate", "whole number"},
                 {limit("algorithm: sliding_window, rate: 5/s, burst: 9"), "limits.a.burst", "token_bucket"},
                 {limit("algorithm: concurrency"), "limits.a.max", "required"},
                 {limit("algorithm: concurrency, max: 1, sync: exact"), "limits.a.sync", "each gateway"}});
}

TEST(PolicyErrors, RoutesAndResponses) {
  expect_errors(
      {{match("path: login"), "routes[0].match.path", "start with /"},
       {match("path: '/a?b'"), "routes[0].match.path", "query"},
       {match("path: /a, path_prefix: /b"), "routes[0].match", "only one"},
       {match("path_regex: '('"), "routes[0].match.path_regex", "RE2"},
       {match("path_regex: "), "routes[0].match.path_regex", "required"},
       {match("hosts: ['a.com:80']"), "routes[0].match.hosts[0]", "port"},
       {match("methods: GET POST"), "routes[0].match.methods", "list"},
       {match("headers: [{name: A}]"), "routes[0].match.headers[0]", "exactly one"},
       {limit("rate: 1/s") + "routes: [{limits: [a, a]}]", "routes[0].limits[1]", "twice"},
       {"routes: [{upstream: ['app:80']}]", "routes[0].upstream[0]", "http://"},
       {"response: {status: 200}", "response.status", "400 to 599"},
       {"response: {body: '{retry}'}", "response.body", "'retry_after'"},
       {R"(response: {extra_headers: {A: "b\r\nC: d"}})", "response.extra_headers.A", "line breaks"},
       {"response: {extra_headers: {Content-Length: 1}}", "response.extra_headers.Content-Length",
        "itself"}});
}

TEST(PolicyErrors, Bans) {
  expect_errors({{limit("rate: 1/s, ban: {after: 20, within: 1m}"), "limits.a.ban.for", "required"},
                 {limit("rate: 1/s, ban: {after: 20, within: 1m, for: 1h, max: 1m}"), "limits.a.ban.max",
                  "at least as long"}});
}

TEST(PolicyErrors, SyntaxErrorsNameTheirCause) {
  expect_errors({{"limits:\n\ta: {rate: 1/s}", "", "tabs"},
                 {match("hosts: [*.example.com]"), "", "quote"},
                 {"mode: !include other", "", "tag"},
                 {"mode: ${MODE}", "", "MODE is not set"},
                 {"mode: ${MODE:block}", "", "${NAME:-default}"},
                 {"response: {body: caf\xe9}", "", "UTF-8"},
                 {"allow: &a [*a]", "", "own anchor"}});
}

TEST(PolicyErrors, Bounds) {
  std::string aliases = "a0: &a0 [x, x]\n";
  for (int i = 1; i < 25; ++i) aliases += fmt::format("a{0}: &a{0} [*a{1}, *a{1}]\n", i, i - 1);
  std::string rules = "packets:\n";
  for (std::size_t i = 0; i <= bounds::kPacketRules; ++i)
    rules += fmt::format("- {{name: r{}, rate: 1/s}}\n", i);
  expect_errors({{aliases, "", "aliases expanded"},
                 {"allow: " + std::string(1000, '[') + std::string(1000, ']'), "", "32 levels"},
                 {rules, "packets[64]", "64 packet rules"},
                 {limit("algorithm: sliding_window, rate: 1000001/d"), "limits.a.rate", "at most 1000000"}});
}

TEST(PolicyErrors, ALimitThatWouldCountNothing) {
  expect_errors({{limit("keys_file: '', missing_key: ip"), "limits.a.missing_key", "needs a rate"},
                 {limit("keys_file: '', unknown_keys: default"), "limits.a.unknown_keys", "needs a rate"}});
}

TEST(PolicyErrors, HostsTimesPathsAreBounded) {
  std::string hosts;
  std::string paths;
  for (int i = 0; i < 1500; ++i) {
    hosts += fmt::format("h{},", i);
    paths += fmt::format("/{},", i);
  }
  expect_errors(
      {{match("hosts: [" + hosts + "], path: [" + paths + "]"), "routes[0]", "pairs of a host and a path"}});
}

TEST(PolicyErrors, OneRunShowsTwenty) {
  std::string text = "version: 1\n";
  for (int i = 0; i < 100; ++i) text += fmt::format("field{}: 1\n", i);
  const Diagnostics diagnostics = diagnose(text);
  EXPECT_EQ(diagnostics.all().size(), 21U);
  EXPECT_EQ(diagnostics.all().back().message, "more follow; not shown");
}

TEST(PolicyErrors, DamagedTextIsReadOrRefusedWithItsFile) {
  const std::string whole = R"(version: 1
packets: [{name: a, match: {ports: [1-2], syn: true}, rate: 1/s, bandwidth: 1MB/s}]
limits:
  a: &a {key: [ip, header:X], rate: ["${R:-1/s}", 5/m]}
  b: {<<: *a}
routes:
  - {match: {hosts: ["*.a"], path: /a/:id, headers: [{name: A, regex: b+}]}, limits: [a]}
)";
  ASSERT_EQ(diagnose(whole).to_string(), "");
  constexpr std::string_view kMarks = "{}[],:-&*!$\"'#|?~ \n0\xee";
  std::mt19937 random(1);
  for (int round = 0; round < 2000; ++round) {
    std::string text = whole;
    for (int edit = 0; edit < 2; ++edit) {
      const std::size_t at = random() % text.size();
      const std::size_t removed = random() % 4;
      text.replace(at, removed, 1, kMarks[random() % kMarks.size()]);
    }
    const Diagnostics diagnostics = diagnose(text);
    for (const Diagnostic& diagnostic : diagnostics.all()) ASSERT_EQ(diagnostic.file, "p.yaml") << text;
  }
}

}  // namespace
}  // namespace rlbpf
