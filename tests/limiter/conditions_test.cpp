// Routes and limits that depend on the query, the client and its token.
#include <gtest/gtest.h>

#include <random>
#include <tuple>

#include "limiter/gateway.hpp"
#include "policy/geoip.hpp"
#include "policy/sections.hpp"

namespace rlbpf::test {
namespace {

constexpr std::string_view kPlanJwt =
    "jwt: {algorithms: HS256, hmac_secret: a-shared-secret-that-is-long-enough}";
// Signed with that secret. The first has plan "pro" and roles ["a", "b"], the second plan "free".
constexpr Header kProToken{"Authorization",
                           "Bearer eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9."
                           "eyJwbGFuIjoicHJvIiwicm9sZXMiOlsiYSIsImIiXSwiZXhwIjo0MDAwMDAwMDAwfQ."
                           "K-EJuJiS0rNGzfoCWpN75Zyq4DgW1YPR-daFTWAeIlI"};
constexpr Header kFreeToken{"Authorization",
                            "Bearer eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9."
                            "eyJwbGFuIjoiZnJlZSIsImV4cCI6NDAwMDAwMDAwMH0."
                            "0bKGbdjoMbflj83GvhOCJEwW-jC87B3yTd0afWr5slk"};
constexpr Header kPostedForm{"Content-Type", "application/x-www-form-urlencoded"};

// A policy's plans, without the charging.
struct Planned {
  explicit Planned(std::string_view yaml) : Planned(policy_from(yaml)) {}
  explicit Planned(std::shared_ptr<const Policy> policy) : ruleset(std::move(policy), table, 0) {}

  const Plan& of(const Call& call) {
    plan_request(ruleset, nullptr, call.request(), kStart, plan);
    return plan;
  }
  // The names of the limits that are charged, joined.
  std::string limits_of(const Call& call) {
    std::string names;
    for (const Charge& charge : of(call).charges) names += charge.limit->limit->name;
    return names;
  }

  KeyTable table{16};
  Ruleset ruleset;
  Plan plan;
};

std::string with_limits_ab(std::string_view routes) {
  return fmt::format("limits: {{a: {{rate: 9/h}}, b: {{rate: 9/h}}}}\nroutes: [{}]\n", routes);
}

TEST(QueryReadings, NoSpellingDodgesAStrictRouteOrReachesOnlyALenientOne) {
  Planned strict(with_limits_ab("{match: {query: {do_it: login}}, limits: a}, {limits: b}"));
  for (const auto& [query, limits] : {std::pair("do_it=login", "a"),
                                      {"do%5Fit=%6cogin&x", "a"},
                                      {"do_it=login&do_it=login", "a"},
                                      {"", "b"},
                                      {"do_it=x", "b"},
                                      {"do_it=x&do_it=login", "ba"},
                                      {"do_it=login&do_it=x", "ab"},
                                      {"do.it=login", "ba"},
                                      {"do_it[]=login", "ba"},
                                      {"x=1;do_it=login", "ba"},
                                      {"do_it=login;x", "ba"},
                                      {"do_it=login&DO_IT=x", "ab"}})
    EXPECT_EQ(strict.limits_of({.query = query}), limits) << query;

  Planned combined(with_limits_ab("{match: {path: /Find, methods: PUT, query: {q: all}}, limits: a}"));
  EXPECT_EQ(combined.limits_of({.method = "POST", .path = "/find/", .query = "q=1&q=all&_method=put"}), "a");
  EXPECT_EQ(combined.limits_of({.method = "PUT", .path = "/find", .query = "q=1&q=all"}), "a");
  EXPECT_EQ(combined.limits_of({.method = "PUT", .path = "/find", .query = "q=1&q=2"}), "");
}

TEST(QueryReadings, IncludeTheRouteOfEachChoiceOfValues) {
  std::mt19937 random(2);
  for (int round = 0; round < 60; ++round) {
    std::string yaml = "routes:\n";
    for (int i = 0; i < 6; ++i) {
      yaml += random() % 2
                  ? fmt::format("- match: {{query: {{x: {}, y: [0, {}]}}}}\n", random() % 3, random() % 3)
                  : fmt::format("- match: {{query: {{{}: {}}}}}\n", "xy"[random() % 2], random() % 3);
    }
    const auto policy = policy_from(yaml + "- {}");
    const Router router(policy->routes);
    const RouteFinder finder(policy->routes);
    const auto route_of = [&](unsigned x, unsigned y) {
      return router.find({.query = fmt::format("x={}&y={}", x, y)});
    };
    for (int i = 0; i < 30; ++i) {
      const auto value = [&] { return static_cast<unsigned>(random() % 3); };
      const std::array xs{value(), value()};
      const std::array ys{value(), value()};
      const std::string query = fmt::format("x={}&y={}&x={}&Y={}", xs[0], ys[0], xs[1], ys[1]);
      MatchedRoutes found;
      finder.find({.method = "GET", .path = "/", .query = query}, found);
      ASSERT_EQ(found.own, route_of(xs[0], ys[0])) << query << "\n" << yaml;
      ASSERT_TRUE(xs[0] != xs[1] || ys[0] != ys[1] || found.others.empty()) << query << "\n" << yaml;
      for (const unsigned x : xs) {
        for (const unsigned y : ys) ASSERT_TRUE(found.has(*route_of(x, y))) << query << "\n" << yaml;
      }
    }
  }
}

TEST(QueryReadings, TooManyAreRefused) {
  std::string routes;
  std::string query;
  for (int i = 0; i < 40; ++i) {
    routes += fmt::format("{{match: {{query: {{n: {}}}}}, limits: a}}, ", i);
    query += fmt::format("n={}&", i);
  }
  EXPECT_EQ(Planned(with_limits_ab(routes + "{}")).of({.query = query}).verdict, Verdict::ambiguous);
}

TEST(Conditions, WhenHoldsUnderAnyReadingAndUnlessOnlyUnderAll) {
  struct Case {
    std::string condition;
    std::vector<Call> charged, spared;
  };
  const Case cases[]{
      {"when: {path: /login, methods: PUT}",
       {{.method = "PUT", .path = "/login"},
        {.method = "POST", .path = "/x/../Login/", .query = "_method=PUT"}},
       {{.path = "/login"}, {.method = "PUT"}}},
      {"when: [{hosts: '*.a.com'}, {sources: 10.0.0.0/8}]",
       {{.host = "x.a.com"}, {.from = "10.1.1.1"}, {.from = "64:ff9b::a00:1"}},
       {{}}},
      {"when: {query: {a: 1}}", {{.query = "a=2&A=1"}}, {{}, {.query = "a=2"}}},
      {"when: {headers: [{name: User-Agent, regex: '(?i)bot'}]}, unless: {sources: 10.0.0.1}",
       {{.headers = {{"User-Agent", "x"}, {"User-Agent", "Bot"}}}},
       {{}, {.from = "10.0.0.1", .headers = {{"User-Agent", "Bot"}}}}},
      {"unless: {path_prefix: /static/}",
       {{}, {.path = "/static/..;/admin"}, {.path = "/static/../admin"}},
       {{.path = "/static/"}, {.path = "/static/A.json"}}},
      {"unless: [{path: /Health.json}, {path_regex: '\\.css$'}]",
       {{.path = "/health"}, {.path = "/a.php/b.css"}},
       {{.path = "/Health.json"}, {.path = "/b.css"}}},
      {"unless: {methods: [GET, HEAD]}",
       {{.method = "POST"}, {.query = "_method=POST"}},
       {{}, {.method = "HEAD"}}},
      {"unless: {query: {a: [1, 2]}}",
       {{}, {.query = "a=1&a=3"}, {.query = "A=1"}, {.query = "a=1&a[]=3"}},
       {{.query = "a=1&a=2"}}},
      {"unless: {headers: {X-Plan: paid}}",
       {{}, {.headers = {{"X-Plan", "paid"}, {"X-Plan", "free"}}}},
       {{.headers = {{"X-Plan", "paid"}, {"x-plan", "paid"}}}}},
      {"unless: {headers: [{name: Cookie, present: false}]}", {{.headers = {{"Cookie", ""}}}}, {{}}},
      {"unless: {scheme: https}", {{}}, {}}};
  for (const auto& [condition, charged, spared] : cases) {
    Planned planned(one_limit("rate: 1/s, " + condition));
    for (const Call& call : charged)
      EXPECT_EQ(planned.limits_of(call), "a") << condition << ", " << &call - charged.data();
    for (const Call& call : spared)
      EXPECT_EQ(planned.limits_of(call), "") << condition << ", " << &call - spared.data();
  }
}

TEST(Conditions, UnlessMustFitTheReadingThatMetTheRoute) {
  Planned planned(
      "limits: {a: {rate: 1/s, unless: {path_regex: 'css$'}}}\nroutes: [{match: {path: /login}, limits: a}]");
  EXPECT_EQ(planned.limits_of({.method = "POST", .path = "/login.css"}), "a");
}

TEST(Conditions, TellTheProxyWhatTheyRead) {
  const Planned planned(one_limit("rate: 1/s, when: {scheme: http}, unless: {headers: {X-Plan: paid}}"));
  EXPECT_TRUE(planned.ruleset.reads_scheme());
  EXPECT_EQ(std::ranges::count(planned.ruleset.headers_read(), "x-plan"), 1);
}

TEST(Conditions, ClaimsAreThoseOfAVerifiedToken) {
  const std::string forged = std::string(kProToken.value.substr(0, kProToken.value.rfind('.'))) +
                             std::string(kFreeToken.value.substr(kFreeToken.value.rfind('.')));
  Planned routes(with_limits_ab(fmt::format(
      "{{match: {{claims: {{plan: [pro, team], roles: b}}}}, {}, limits: a}}, {{limits: b}}", kPlanJwt)));
  EXPECT_EQ(routes.limits_of({.headers = {kProToken}}), "a");
  EXPECT_EQ(routes.limits_of({.headers = {kFreeToken}}), "b");
  EXPECT_EQ(routes.limits_of({.headers = {kProToken, kFreeToken}}), "b");
  EXPECT_EQ(routes.limits_of({.headers = {{"Authorization", forged}}}), "b");
  EXPECT_EQ(routes.plan.verdict, Verdict::pass);

  Planned limits(
      fmt::format("limits: {{a: {{rate: 9/h, when: {0}}}, b: {{rate: 1/h, unless: {0}}}}}\n"
                  "routes: [{{limits: [a, b], {1}}}]",
                  "{claims: {plan: pro}}", kPlanJwt));
  EXPECT_EQ(limits.limits_of({.headers = {kProToken}}), "a");
  EXPECT_EQ(limits.limits_of({.headers = {kFreeToken}}), "b");
  EXPECT_EQ(limits.limits_of({.headers = {{"Authorization", forged}}}), "b");
  EXPECT_EQ(limits.plan.verdict, Verdict::bad_token);
}

TEST(Conditions, SourcesCountriesAndAsnsAreTheClientsBehindAProxy) {
  struct OnePlace final : GeoIp {
    static bool knows(Address address) { return address == Address::parse("192.0.2.1"); }
    std::optional<std::uint32_t> asn_of(Address address) const override {
      return knows(address) ? std::optional(13335U) : std::nullopt;
    }
    std::string country_of(Address address) const override { return knows(address) ? "NO" : ""; }
  };
  for (const std::string_view match :
       {"sources: 192.0.2.0/31", "countries: [de, no]", "asns: [1, AS13335]", "asns: 13335"}) {
    const auto policy =
        policy_from("client_ip: {trusted_proxies: 10.0.0.1}\n" + with_limits_ab("{limits: a}, {limits: b}"));
    // Read apart from the policy, which would ask for the files.
    Diagnostics diagnostics;
    const auto documents = parse_yaml("match.yaml", std::string(match), {.most_values = 100}, diagnostics);
    policy->routes.front().match = read_match(Value(*documents.at(0), diagnostics));
    policy->geoip = std::make_shared<OnePlace>();
    Planned planned(policy);
    EXPECT_EQ(planned.limits_of({.from = "10.0.0.1", .headers = {{"X-Forwarded-For", "192.0.2.1"}}}), "a")
        << match;
    EXPECT_EQ(planned.limits_of({.from = "64:ff9b::c000:201"}), "a") << match;
    EXPECT_EQ(planned.limits_of({.from = "192.0.2.2", .headers = {{"X-Forwarded-For", "192.0.2.1"}}}), "b")
        << match;
  }
}

TEST(StrictestTerms, HoldWhicheverRouteIsMetFirst) {
  const std::tuple<std::string_view, std::string_view, int> cases[]{{"cost: 1", "cost: 4", 3},
                                                                    {"cost: 0", "burst: 12", 12},
                                                                    {"burst: 20", "burst: 5", 5},
                                                                    {"cost: 2", "burst: 6", 3},
                                                                    {"cost: 4", "burst: 2", 3}};
  for (const auto& [one, other, passed] : cases) {
    for (const std::string_view query : {"v=1&v=2", "v=2&v=1"}) {
      Gateway gateway(
          fmt::format("limits: {{a: {{rate: 12/h}}}}\nroutes:\n"
                      "- {{match: {{query: {{v: 1}}}}, limits: [{{name: a, {}}}]}}\n"
                      "- {{limits: [{{name: a, {}}}]}}",
                      one, other));
      EXPECT_EQ(gateway.passed_of(30, {.query = query}), passed) << one << ", " << other << ", " << query;
    }
  }
}

TEST(LimitPrefixes, GiveANetworkABudgetBesideEachAddress) {
  for (const std::string key : {"ip", "[host, ip]", "'header:X-Key', missing_key: ip"}) {
    Gateway gateway(two_limits("rate: 2/h", "rate: 3/h, ipv4_prefix: 24, ipv6_prefix: 48, key: " + key));
    for (const auto& [first, neighbour, stranger] : {std::array{"192.0.2.1", "192.0.2.2", "192.0.3.1"},
                                                     {"2001:db8::1", "2001:db8:0:1::1", "2001:db8:1::1"}}) {
      EXPECT_EQ(gateway.passed_of(5, {.from = first}), 2) << key;
      EXPECT_EQ(gateway.passed_of(5, {.from = neighbour}), 1) << key;
      EXPECT_EQ(gateway.passed_of(5, {.from = stranger}), 2) << key;
    }
  }
}

TEST(LimitPrefixes, HoldInAKeysFile) {
  const Limit limit{.windows = {Window::of({7, kSecond})}, .ipv4_prefix = 24};
  Diagnostics diagnostics;
  const auto directory = KeyDirectory::read("keys", "key\n192.0.2.7\n10.0.0.0/24\n", limit, {}, diagnostics);
  ASSERT_EQ(diagnostics.to_string(), "");
  for (const char* text : {"192.0.2.200", "10.0.0.1"})
    EXPECT_NE(directory->find(Policy().client_of(*Address::parse(text), limit).to_string(), kStart.wall),
              nullptr)
        << text;
}

Call form_post(std::string_view path, RequestBody::State state, std::string_view bytes = {},
               Header type = kPostedForm) {
  return {.method = "POST", .path = path, .headers = {type}, .body = {state, bytes}};
}

TEST(FormMethods, TheBodyIsAskedForOnlyWhereAMethodInItCouldMatter) {
  const std::string deletes = "{match: {methods: DELETE, path: /a}, ";
  const std::pair<std::string, bool> cases[]{
      {with_limits_ab(deletes + "limits: a}"), true},
      {with_limits_ab(deletes + "respond: {status: 403}}"), true},
      {with_limits_ab(deletes + std::string(kPlanJwt) + "}"), true},
      {with_limits_ab("{match: {methods: POST}}, {limits: a}"), true},
      {one_limit("rate: 1/s, when: {methods: PUT}"), true},
      {one_limit("rate: 1/s, unless: {methods: POST}"), true},
      {one_limit("rate: 1/s"), false},
      {one_limit("rate: 1/s, when: {methods: POST}"), false},
      {one_limit("rate: 1/s, unless: {methods: GET}"), false},
      {with_limits_ab("{match: {methods: POST}, limits: a}"), false},
      {with_limits_ab("{match: {methods: DELETE, path: /b}, limits: a}, {limits: b}"), false},
      {with_limits_ab(deletes + "mode: block}, {limits: a}"), false},
      {with_limits_ab(deletes + "limits: a, path_readings: [case]}"), false},
      {with_limits_ab(deletes + "limits: a}") + "allow: 192.0.2.1", false},
      {with_limits_ab(deletes + "limits: a}, {respond: {status: 404}}"), false},
      {with_limits_ab(deletes + "limits: a}, {" + std::string(kPlanJwt) + "}"), false}};
  for (const auto& [yaml, is_asked] : cases) {
    Planned planned(yaml);
    EXPECT_EQ(planned.of(form_post("/a", RequestBody::State::unread)).needs_body, is_asked) << yaml;
    EXPECT_FALSE(
        planned.of(form_post("/a", RequestBody::State::unread, {}, {"Content-Type", "application/json"}))
            .needs_body);
  }
}

TEST(FormMethods, AreReadingsThatPaddingDoesNotHideAndUploadsDoNotMeet) {
  using enum RequestBody::State;
  Planned planned(with_limits_ab("{match: {methods: DELETE}, limits: a}, {limits: b}"));
  EXPECT_EQ(planned.limits_of(form_post("/", whole, "x=1")), "b");
  EXPECT_EQ(planned.limits_of(form_post("/", whole, "x=1&%5Fmethod=delete")), "ba");
  EXPECT_EQ(planned.limits_of(form_post("/", too_large, "x=1111")), "ba");
  EXPECT_EQ(planned.limits_of(form_post(
                "/", whole, "x", {"Content-Type", "application/x-www-form-urlencoded; charset=cp500"})),
            "ba");

  const Header type{"Content-Type", "multipart/form-data; boundary=B"};
  const std::string part = "--B\r\nContent-Disposition: form-data; name=";
  const std::string method = part + "\"_method\"\r\n\r\nDELETE\r\n";
  const std::string file = part + "\"f\"; filename=\"f.png\"\r\n\r\n1111";
  EXPECT_EQ(planned.limits_of(form_post("/", whole, method + "--B--\r\n", type)), "ba");
  EXPECT_EQ(planned.limits_of(form_post("/", too_large, method + file, type)), "ba");
  EXPECT_EQ(planned.limits_of(form_post("/", too_large, file, type)), "b");
  EXPECT_EQ(planned.limits_of(form_post("/", too_large, part + "\"x\"\r\n\r\n1111", type)), "ba");
  EXPECT_FALSE(planned.plan.needs_body);
}

}  // namespace
}  // namespace rlbpf::test
