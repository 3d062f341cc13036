// Which routes a request meets, as the backends that it may go to read its path and method.
#include <gtest/gtest.h>

#include <random>

#include "limiter/gateway.hpp"
#include "policy/normalise.hpp"

namespace rlbpf::test {
namespace {

// `line` is such as "POST /login?x=1", and must outlast the call.
Call call_of(std::string_view line, std::vector<Header> headers = {}) {
  const std::string_view method = take_until(line, ' ');
  const std::string_view path = take_until(line, '?');
  return {.method = method, .path = path, .query = line, .headers = std::move(headers)};
}

// How many of three such requests pass a limit of two: 2 if it is charged once, and 3 if it is not met.
int passed_under(const std::string& routes, const Call& call, const std::string& top = "") {
  return Gateway("limits: {a: {rate: 2/h}}\nroutes: [" + routes + "]\n" + top).passed_of(3, call);
}

std::string limited(const std::string& match) { return "{match: {" + match + "}, limits: [a]}"; }

TEST(Readings, EverySpellingMeetsItsRouteOnceAndNoNeighbourDoes) {
  struct Case {
    std::string match;
    std::vector<std::string_view> hits, misses;
  };
  const Case cases[]{
      {"path: /login",
       {"POST /login",           "POST /Login",
        "POST /login/",          "POST /LOGIN//",
        "POST /login.json",      "GET /login.json/",
        "POST /login.css",       "GET /login.css/",
        "POST /login.a%2Fb",     "POST /login;jsessionid=1",
        "POST /;x/login",        "POST /x/..;/login",
        "POST /login;%2F..%2Fx", "POST /login%3Bx",
        "POST /login;x/y",       "POST /login/.",
        "POST /login//..",       "POST /x/../login/%2e%2e/..",
        "POST /a%2Fb/../login",  "POST /x\\..\\login",
        "POST //host/login",     "POST /index.php/login",
        "POST /login%20",        "POST /login%00x",
        "POST /log%C4%B1n",      "POST /x/..;/Login.JSON;y/",
        "POST /login\xa0",       "POST /Login/\xa0\x85"},
       {"POST /logins", "POST /login/help", "GET /login.css", "HEAD /login.min.JS", "GET /login-help",
        "GET /x/login", "GET /.login", "GET /login/logo.png", "GET /v1.2/login", "OPTIONS *",
        "POST /login\xc3\xa0"}},
      {"path_prefix: /admin/",
       {"GET /ADMIN/users", "GET /admin;x/users", "GET /x/..;/admin/users", "GET /admin%2F..%2Fx",
        "GET /Admin/../x", "GET /admin", "GET /admin.json", "GET /%2Fadmin/../x", "GET /admin%5Cusers",
        "GET /index.php/admin/a.css"},
       {"GET /administrator", "GET /admin.css", "GET /x/admin/users"}},
      {"path: /wp-login.php",
       {"POST /wp-login.php/x", "GET /wp-login.php/x.css", "POST /WP-LOGIN.PHP%2Fx/y.php"},
       {"POST /wp-login", "GET /wp-login.phps"}},
      {"path: /shop/index.php",
       {"GET /shop/", "GET /shop", "GET /shop/index.php/x"},
       {"GET /shops", "GET /"}},
      {"path: /shop/", {"GET /shop", "GET /shop/index.php", "GET /shop/index.php/x"}, {"GET /shop/cart.php"}},
      {"path: /api/getUser/:userId/", {"GET /api/getuser/1/", "GET /API/GETUSER/1"}, {"GET /api/getuser"}},
      {"path: /caf%C3%A9", {"GET /CAF%C3%89"}, {"GET /cafe"}},
      {"path_regex: '^/Api/v[0-9]/$'", {"GET /api/v1/", "GET /API/V1"}, {"GET /api/v1/x"}},
      {"methods: [GET], path: /report",
       {"HEAD /report", "HEAD /Report.pdf", "POST /report?_method=head"},
       {"POST /report"}},
      {"methods: [PUT]",
       {"POST /?_method=put", "GET /?a=1&%5Fmethod=PUT", "POST /?.method=PUT",
        "POST /?_method=GET&_method=PUT", "POST /?_method=PUT\xa0"},
       {"POST /", "POST /?method=PUT", "POST /?_method=DELETE"}}};
  for (const auto& [match, hits, misses] : cases) {
    for (const auto line : hits)
      EXPECT_EQ(passed_under(limited(match), call_of(line)), 2) << match << ": " << line;
    for (const auto line : misses)
      EXPECT_EQ(passed_under(limited(match), call_of(line)), 3) << match << ": " << line;
  }
}

TEST(Readings, AHeaderMayOverrideTheMethod) {
  for (const auto name :
       {"X-HTTP-Method-Override", "x_http_method_override", "X-HTTP-Method", "X-Method-Override"})
    EXPECT_EQ(passed_under(limited("methods: [PUT], path: /a"), call_of("POST /A.json", {{name, "put"}})), 2)
        << name;
}

TEST(Readings, AnExceptionBeforeACatchAllHoldsForHonestRequestsAlone) {
  struct Case {
    std::string exception;
    std::vector<std::string_view> free, caught;
  };
  const Case cases[]{{"path: /health.json", {"GET /health.json"}, {"GET /health"}},
                     {"path_prefix: /Static/",
                      {"GET /Static/", "GET /Static/A.txt", "GET //Static/a", "GET /Static/a;jsessionid=1",
                       "GET /Static/a%2Fb"},
                      {"GET /Static/..;/secret", "GET /Static/..%5Csecret", "GET /secret/../Static/a"}},
                     {"path: /users/:id/avatar",
                      {"GET /users/CORP%5Cbob/avatar", "GET /users/a;b/avatar", "GET /users/a.py/avatar"},
                      {"GET /users/admin.php/avatar"}},
                     {"path: /files/:name", {"GET /files/voil\xc3\xa0"}, {"GET /files/\xa0"}},
                     {"query: {city: Mil\xc3\xa0}", {"GET /?city=Mil\xc3\xa0"}, {}},
                     {"path_prefix: /remote.php/dav/", {"PUT /remote.php/dav/a.txt"}, {}},
                     {"path_regex: '\\.css$'",
                      {"GET /a.css", "GET /lib/highlight.py/a.css"},
                      {"GET /secret;.css", "GET /secret.php/a.css"}},
                     {"methods: [HEAD, POST]", {"HEAD /", "POST /"}, {"POST /?_method=GET"}}};
  for (const auto& [exception, free, caught] : cases) {
    const std::string routes = "{match: {" + exception + "}}, {limits: [a]}";
    for (const auto line : free)
      EXPECT_EQ(passed_under(routes, call_of(line)), 3) << exception << ": " << line;
    for (const auto line : caught)
      EXPECT_EQ(passed_under(routes, call_of(line)), 2) << exception << ": " << line;
  }
}

TEST(Readings, EachCanBeSwitchedOffForThePolicyOrARoute) {
  const std::pair<std::string, std::string_view> needs[]{
      {"case", "GET /A.php"},         {"trailing_slash", "GET /b/"}, {"suffix", "GET /b.json"},
      {"parameters", "GET /a.php;x"}, {"path_info", "GET /a.php/x"}, {"method", "HEAD /b"}};
  const std::string match = "match: {methods: [GET], path: [/a.php, /b]}, limits: [a]";
  for (const auto& [kind, line] : needs) {
    EXPECT_EQ(passed_under("{" + match + "}", call_of(line), "path_readings: []"), 3) << line;
    for (const auto& [chosen, unused] : needs) {
      const std::string field = "path_readings: [" + chosen + "]";
      const int expected = chosen == kind ? 2 : 3;
      EXPECT_EQ(passed_under("{" + match + "}", call_of(line), field), expected) << chosen << ": " << line;
      EXPECT_EQ(passed_under("{" + match + ", " + field + "}, {}", call_of(line)), expected)
          << chosen << ": " << line;
    }
  }
}

TEST(Readings, WithNoneOnlyThoseOfSegmentsRemain) {
  const std::string route = limited("path: /u/:id");
  EXPECT_EQ(passed_under(route, call_of("GET /u/a%2Fb"), "path_readings: []"), 2);
  EXPECT_EQ(passed_under(limited("path: /u"), call_of("GET /u\xa0"), "path_readings: []"), 2);
  for (const auto line : {"GET /u\\a", "GET //x/u/a"})
    EXPECT_EQ(passed_under(route, call_of(line), "path_readings: []"), 3) << line;
}

TEST(Readings, ALongPathMayHaveOnlyAFew) {
  const std::string start = "GET /" + std::string(30'000, 'a');
  const auto status_of = [](const std::string& line) {
    return Gateway("limits: {a: {rate: 2/h}}\nroutes: [" + limited("path: /a") + "]").send(call_of(line));
  };
  EXPECT_EQ(status_of(start + "/A.json"), 200);
  EXPECT_EQ(status_of(start + "/A.php/x.y.z/"), 400);
}

TEST(Readings, TheStrictestModeOfASharedLimitHolds) {
  const std::string blocking = limited("path: /u/:id");
  for (const std::string mode : {"detect", "shadow", "off"}) {
    const std::string lenient = "{match: {path: /open}, limits: [a], mode: " + mode + "}";
    EXPECT_EQ(passed_under(lenient + ", " + blocking, call_of("GET /u/..%2Fopen")), 2) << mode;
    EXPECT_EQ(passed_under(lenient + ", " + blocking, call_of("GET /open")), 3) << mode;
  }
}

TEST(Readings, TheStrictestFailModeOfASharedLimitHolds) {
  FakeStore store;
  store.connected = false;
  Gateway gateway(
      "limits: {a: {rate: 9/h}}\nroutes: [{match: {path: /a/}, limits: [a], fail_mode: fail_open}, "
      "{match: {path: /a}, limits: [a], fail_mode: fail_close}]",
      &store);
  EXPECT_EQ(gateway.send({.path = "/a/"}), 503);
}

TEST(Readings, TooManyAreRefusedWhereAnythingIsEnforced) {
  const std::string route = limited("methods: [PUT], path_regex: '^/admin/$'");
  for (const auto line :
       {"GET //A/b\\C.php/D;e%3Bf/g%2FH/%2e%2e/..//../I.j.k/", "POST /?_method=A,B,C,D,PUT"}) {
    EXPECT_EQ(Gateway("limits: {a: {rate: 2/h}}\nroutes: [" + route + "]").send(call_of(line)), 400) << line;
    EXPECT_EQ(passed_under(route, call_of(line), "mode: detect"), 3) << line;
  }
  EXPECT_EQ(passed_under(route, call_of("GET /App/Index.php/Files/A%2Fb.tar.gz;jsessionid=1")), 3);
}

TEST(Readings, NeverTakeAwayOrReplaceARequestsOwnRoute) {
  std::mt19937 random(1);
  const auto path_from = [&](std::initializer_list<const char*> pieces) {
    std::string path;
    for (auto left = 1 + random() % 3; left > 0; --left) path += pieces.begin()[random() % pieces.size()];
    return path;
  };
  for (int round = 0; round < 50; ++round) {
    std::string yaml = "routes:\n";
    for (int i = 0; i < 8; ++i)
      yaml += fmt::format("- match: {{{}: '{}'}}\n", random() % 2 ? "path" : "path_prefix",
                          path_from({"/a", "/B", "/a.php", "/"}));
    const auto policy = policy_from(yaml + "- {}");
    const RouteFinder finder(policy->routes);
    const Router router(policy->routes);
    for (int i = 0; i < 200; ++i) {
      const std::string path =
          path_from({"/a", "/b", "/B", "/a.php", "/", "/..", "/a;x", "/a%2Fb", "/a.json"});
      std::string normalised;
      normalise_path(path, normalised);
      MatchedRoutes found;
      finder.find({.method = "GET", .path = path}, found);
      ASSERT_EQ(found.own, router.find({.method = "GET", .path = normalised})) << path << "\n" << yaml;
      ASSERT_EQ(std::ranges::count(found.others, found.own, &OtherRoute::route), 0) << path;
    }
  }
}

}  // namespace
}  // namespace rlbpf::test
