#include "limiter/router.hpp"

#include <gtest/gtest.h>
#include <re2/re2.h>

#include <algorithm>
#include <map>
#include <random>

#include "limiter/gateway.hpp"
#include "limiter/lint.hpp"

namespace rlbpf::test {
namespace {

TEST(Router, Matches) {
  struct Case {
    std::string match;
    std::vector<Call> hits, misses;
  };
  const Case cases[]{
      {"hosts: [a.com, b.com]", {{.host = "b.com"}}, {{.host = "x.a.com"}, {.host = ""}}},
      {"hosts: ['*.a.com']",
       {{.host = "x.a.com"}, {.host = "x.y.a.com"}},
       {{.host = "a.com"}, {.host = "xa.com"}}},
      {"methods: [POST, put]", {{.method = "POST"}, {.method = "PUT"}}, {{.method = "GET"}}},
      {"path: [/login, /signup]",
       {{.path = "/login"}, {.path = "/signup"}},
       {{.path = "/login/"}, {.path = "/logins"}, {.path = "/Login"}}},
      {"path: /u/:id/posts",
       {{.path = "/u/7/posts"}},
       {{.path = "/u/posts"}, {.path = "/u/7/8/posts"}, {.path = "/u/7"}}},
      {"path: /:id", {{.path = "/7"}}, {{.path = "/"}, {.path = "/7/8"}}},
      {"path_prefix: /api/",
       {{.path = "/api/"}, {.path = "/api/a/b"}},
       {{.path = "/api"}, {.path = "/v1/api/"}}},
      {"path_regex: '^/a.*z$'", {{.path = "/az"}, {.path = "/a\n\xffz"}}, {{.path = "/b/az"}}},
      {"path_regex: '(?i)^/[а-я].$'", {{.path = "/Жé"}, {.path = "/ж\xff"}}, {{.path = "/é1"}}},
      {"path_prefix: /a/, path_regex: 'z$'", {{.path = "/a/z"}}, {{.path = "/a/y"}, {.path = "/b/z"}}},
      {"query: {a: [1, b c], d: ''}",
       {{.query = "a=1&d"}, {.query = "d=&a=b+c"}},
       {{.query = "a=1"}, {.query = "a=2&d"}}},
      {"path_prefix: /.", {{.path = "/.env"}}, {{.path = "/"}, {.path = "/env"}}},
      {"content_type: [application/json, image/*]",
       {{.headers = {{"content-type", "Application/JSON; charset=utf-8"}}},
        {.headers = {{"Content-Type", "image/png"}}}},
       {{}, {.headers = {{"Content-Type", "text/plain"}}}}},
      {"headers: {X-Plan: free}",
       {{.headers = {{"X-Plan", "paid"}, {"x-plan", "free"}}}},
       {{}, {.headers = {{"X-Plan", "Free"}}}}},
      {"headers: [{name: A, contains: bot}, {name: B, present: false}]",
       {{.headers = {{"A", "robots"}}}},
       {{.headers = {{"A", "human"}}}, {.headers = {{"A", "bot"}, {"B", ""}}}}},
      {"headers: [{name: A, regex: '^v[12]$'}]", {{.headers = {{"A", "v2"}}}}, {{.headers = {{"A", "v3"}}}}}};
  for (const auto& [match, hits, misses] : cases) {
    const auto policy = policy_from("routes: [{match: {" + match + "}}]");
    const Router router(policy->routes);
    for (const Call& call : hits)
      EXPECT_TRUE(router.find(call.request())) << match << ", hit " << &call - hits.data();
    for (const Call& call : misses)
      EXPECT_FALSE(router.find(call.request())) << match << ", miss " << &call - misses.data();
  }
}

TEST(Router, FindsWhatTryingEachRouteInOrderFinds) {
  std::mt19937 random(1);
  const auto pick = [&](std::initializer_list<const char*> choices) -> std::string {
    return choices.begin()[random() % choices.size()];
  };
  const auto any_path = [&] {
    std::string path;
    for (auto left = 1 + random() % 3; left > 0; --left) path += pick({"/a", "/ab", "/b", "/:id"});
    return path + pick({"", "", "/"});
  };
  for (int round = 0; round < 100; ++round) {
    std::string yaml = "routes:\n";
    for (int i = 0; i < 20; ++i) {
      yaml +=
          "- match: {" + pick({"", "hosts: [a.com], ", "hosts: ['*.com'], ", "hosts: [b.com, '*.a.com'], "});
      yaml += pick({"", "methods: [GET], ", "methods: [PUT], "});
      yaml += pick({"", "", "query: {q: 1}, ", "query: {q: [1, 2], r: 1}, "});
      yaml += pick({"", "", "sources: 10.0.0.0/8, ", "sources: [10.0.0.1, 192.0.2.1], "});
      yaml += pick({"path: ", "path_prefix: ", "path_regex: ", "path_regex: b$, path_prefix: "});
      yaml += "'" + any_path() + "'}\n";
    }
    const auto policy = policy_from(yaml);
    const Router router(policy->routes);
    for (int i = 0; i < 100; ++i) {
      const std::string host = pick({"a.com", "b.com", "x.a.com", "org", ""});
      const std::string path = any_path();
      const std::map<std::string, std::string> sent{{"q", pick({"1", "2", "3"})}, {pick({"r", "s"}), "1"}};
      std::string query;
      for (const auto& [name, value] : sent) query += fmt::format("{}={}&", name, value);
      const Address peer = *Address::parse(pick({"10.0.0.1", "10.0.0.2", "192.0.2.1"}));
      const Request request{.method = "GET", .host = host, .path = path, .query = query, .peer = peer};
      const auto first = std::ranges::find_if(policy->routes, [&](const Route& route) {
        const RouteMatch& match = route.match;
        const auto covers = [&](const std::string& pattern) { return host_matches(pattern, host); };
        const auto fits = [&](const std::string& wanted) {
          return match.path_kind == RouteMatch::PathKind::prefix ? path.starts_with(wanted)
                                                                 : path_matches(wanted, path);
        };
        const auto is_sent = [&](const FieldTest& test) {
          return sent.contains(test.name) && std::ranges::count(test.values, sent.at(test.name)) > 0;
        };
        return (match.hosts.empty() || std::ranges::any_of(match.hosts, covers)) &&
               (match.methods.empty() || match.methods.front() == "GET") &&
               (match.paths.empty() || fits(match.paths.front())) &&
               (!match.path_regex || RE2::PartialMatch(path, *match.path_regex)) &&
               (!match.sources || match.sources->contains(peer)) && std::ranges::all_of(match.query, is_sent);
      });
      ASSERT_EQ(router.find(request), first == policy->routes.end() ? nullptr : &*first)
          << host << path << "?" << query << "\n"
          << yaml;
    }
  }
}

TEST(Lint, WarnsOfWhatIsProbablyNotMeant) {
  const std::pair<std::string, std::string> cases[]{
      {one_limit("rate: 1/s"), ""},
      {"routes: [{match: {path: /a/b}}, {match: {path_prefix: /a}}, {}]", ""},
      {"routes: [{match: {methods: [GET]}}, {match: {path: /a}}]", ""},
      {"routes: [{}, {match: {path: /a}}]", "routes[1]: unreachable"},
      {"routes: [{match: {hosts: ['*.a'], path: /u/:id}}, {match: {hosts: [x.a], path: /u/me}}]",
       "routes[1]: unreachable"},
      {"packets: [{name: a, rate: 1/s, match: {ports: [80]}}, {name: b, rate: 1/s, mode: detect}]", ""},
      {"packets: [{name: a, rate: 1/s, match: {ports: [30-99]}}, {name: b, rate: 1/s, match: {ports: [80]}}]",
       "packets[1]: unreachable"},
      {"limits: {a: {rate: 1/s}}", "limits.a: no route"},
      {one_limit("rate: 1/s, key: header:X-Key"), "forgeable"},
      {"client_ip: {trusted_proxies: [10.0.0.0/8]}", ""},
      {"client_ip: {trusted_proxies: [10.0.0.0/8], pick: leftmost}", "forgeable"},
      {"client_ip: {trusted_proxies: [0.0.0.0/0]}", "forgeable"}};
  for (const auto& [yaml, words] : cases) {
    Diagnostics diagnostics;
    lint_policy(*policy_from(yaml), diagnostics);
    SCOPED_TRACE(yaml + "\n" + diagnostics.to_string());
    EXPECT_FALSE(diagnostics.failed());
    EXPECT_EQ(diagnostics.all().size(), words.empty() ? 0U : 1U);
    EXPECT_TRUE(diagnostics.to_string().contains(words));
  }
}

}  // namespace
}  // namespace rlbpf::test
