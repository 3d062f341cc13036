#include "nginx/import.hpp"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

namespace rlbpf::nginx {
namespace {

using testing::AllOf;
using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;

Result<Import> import_of(const std::string& text) {
  const auto config = read_config_text("n.conf", text);
  RLBPF_CHECK(config);
  return import_policy(*config);
}

// From the limits on, or the error.
std::string imported_rules(const std::string& text) {
  const auto imported = import_of(text);
  return imported ? imported->policy.substr(imported->policy.find("\nlimits:")) : imported.error();
}

std::string with_zone(const std::string& text) {
  return "limit_req_zone $binary_remote_addr zone=api:1m rate=10r/s;" + text;
}

TEST(NginxImport, GivesEachRouteItsOwnBurstAndWait) {
  EXPECT_EQ(imported_rules(with_zone(R"(
    server {
      limit_req zone=api burst=5 nodelay;
      location /same/ { }
      location /slow { limit_req zone=api burst=5 delay=2; proxy_pass http://127.0.0.1:9000; }
      location = /health { return 204; }
    })")),
            R"(
limits:
  # n.conf:1
  api: {rate: 10/s, burst: 3, wait: 300ms}

routes:
  # n.conf:6: location = /health
  - match: {path: /health}
    respond: {status: 204}
  # n.conf:5: location /slow
  - match: {path_prefix: /slow}
    limits: [api]
    upstream: [http://127.0.0.1:9000]
  # n.conf:2: server
  - limits: [{name: api, burst: 6, wait: 0s}]
)");
}

TEST(NginxImport, OrdersServersAndLocationsAsNginxSearchesThem) {
  EXPECT_EQ(imported_rules(with_zone(R"(
    server { server_name other.test; }
    server { server_name free.a.test; }
    server {
      server_name .a.test;
      location ~* \.php$ { limit_req zone=api; }
      location ^~ /static/ { }
      location /static/live/ { }
    })")),
            R"(
limits:
  # n.conf:1
  api: {rate: 10/s, burst: 1}

routes:
  # n.conf:3: server
  - match: {hosts: [free.a.test]}
    limits: []
  # n.conf:6: location ~* \.php$
  - match: {hosts: ['*.a.test', a.test], path_prefix: /static/live/, path_regex: '(?i)\.php$'}
    limits: [api]
  # n.conf:7: location ^~ /static/
  - match: {hosts: ['*.a.test', a.test], path_prefix: /static/}
    limits: []
  # n.conf:6: location ~* \.php$
  - match: {hosts: ['*.a.test', a.test], path_regex: '(?i)\.php$'}
    limits: [api]
)");
}

TEST(NginxImport, TurnsAChainOfMapsIntoConditions) {
  EXPECT_THAT(imported_rules(R"(
    geo $outside { default 1; 10.0.0.0/8 0; 10.128.0.0/9 1; }
    map $outside $client { 1 $binary_remote_addr; }
    map $request_method $writer { POST $client; PUT $client; }
    limit_req_zone $writer zone=writes:1m rate=30r/m;
    limit_req zone=writes;)"),
              HasSubstr(R"(
  writes:
    rate: 30/m
    burst: 1
    when: {methods: [POST, PUT]}
    unless: {methods: [POST, PUT], sources: [10.0.0.0/9]}
)"));
}

TEST(NginxImport, NamesWhatItCannotCarryOver) {
  const auto imported = import_of(R"(limit_req_zone $user zone=users:1m rate=1r/s;
    server {
      set $user $cookie_id;
      location ~ ^/(?!public) { limit_req zone=users; }
      limit_rate 1k;
    })");
  ASSERT_TRUE(imported) << imported.error();
  EXPECT_THAT(imported->notes,
              ElementsAre("n.conf:1: the zone 'users' is left out: $user comes from set at n.conf:3",
                          StartsWith("n.conf:4: this location is left out: RE2"),
                          StartsWith("n.conf:5: 'limit_rate' is not carried over")));
  for (const std::string& note : imported->notes) EXPECT_THAT(imported->policy, HasSubstr("#   " + note));
}

TEST(NginxImport, SendsNothingPastAPasswordToTheBackend) {
  EXPECT_THAT(imported_rules(with_zone("server { auth_basic x; location / { limit_req zone=api; "
                                       "proxy_pass http://127.0.0.1:9000; } }")),
              testing::EndsWith("  - limits: [api]\n"));
}

// The notes and the policy, or the error.
std::string imported_text(const std::string& text) {
  const auto imported = import_of(with_zone(text));
  return imported ? imported->policy : imported.error();
}

// `around` stands in the server, and `within` in its one location.
std::string imported_site(const std::string& around, const std::string& within) {
  return imported_text("server { proxy_set_header Host $host; " + around + "\n location / { " + within +
                       " } }");
}

constexpr auto kPass = "proxy_pass http://127.0.0.1:9000;";

TEST(NginxImport, GoesAroundNginxOnlyWhereNothingNeededIsLost) {
  for (const std::string needed :
       {"add_header Strict-Transport-Security max-age=1;", "proxy_set_header Authorization '';",
        "proxy_set_header X-Forwarded-Proto https;", "proxy_set_header Host inner.test;",
        "proxy_cache pages;", "proxy_hide_header X-Debug;", "sub_filter a b;",
        "location /files/ { internal; }", R"(location ~ /\.(?!well-known) { deny all; })"}) {
    EXPECT_THAT(imported_site(needed, kPass),
                AllOf(HasSubstr("n.conf:2: proxy_pass is left to --upstream"), Not(HasSubstr("upstream: ["))))
        << needed;
  }
  for (const std::string harmless :
       {"proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;",
        "proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; proxy_redirect off;",
        "location = /50x.html { internal; }"}) {
    EXPECT_THAT(imported_site("limit_req zone=api;" + harmless, kPass),
                AllOf(HasSubstr("upstream: ["), Not(HasSubstr("What differs"))))
        << harmless;
  }
}

TEST(NginxImport, ALocationsOwnHeadersReplaceThoseOfItsServer) {
  EXPECT_THAT(
      imported_site("proxy_set_header X-Tenant a;", std::string("proxy_set_header Connection '';") + kPass),
      AllOf(HasSubstr("upstream: ["), HasSubstr("n.conf:2: the backend gets the client's Host")));
}

TEST(NginxImport, NamesWhatARouteWithAnUpstreamGoesWithout) {
  EXPECT_THAT(
      imported_site("proxy_set_header X-Real-IP $remote_addr; proxy_read_timeout 1h;", kPass),
      AllOf(HasSubstr("upstream: ["), HasSubstr("n.conf:1: routes with an upstream send no X-Real-IP"),
            HasSubstr("n.conf:1: 'proxy_read_timeout' does not apply")));
}

TEST(NginxImport, SendsNoClientsHostToAnotherSite) {
  EXPECT_THAT(imported_text("location / { proxy_pass https://bucket.store.test; }"),
              AllOf(HasSubstr("the backend's name as Host"), Not(HasSubstr("upstream: ["))));
}

TEST(NginxImport, LeavesToNginxAReturnThatIsMoreThanItsText) {
  for (const std::string answer :
       {"default_type application/json; return 200 '{}';",
        "add_header Access-Control-Allow-Origin *; return 204;", "error_page 418 = @app; return 418;"}) {
    EXPECT_THAT(imported_site("", answer),
                AllOf(HasSubstr("n.conf:2: this return is left to --upstream"), Not(HasSubstr("respond:"))))
        << answer;
  }
  EXPECT_THAT(imported_site("error_page 404 /404.html;", "return 410;"), HasSubstr("respond: {status: 410}"));
}

TEST(NginxImport, AnswersTheUsualRedirects) {
  EXPECT_THAT(
      imported_site("server_name a.test; add_header X-A b;", "return 301 https://$server_name$request_uri;"),
      AllOf(HasSubstr("{Location: 'https://a.test{uri}'}"), HasSubstr("'add_header' does not apply")));
  EXPECT_THAT(imported_site("", "return 302 $scheme://$host;"), HasSubstr("{Location: '{scheme}://{host}'}"));
  for (const std::string target : {"https://$hostname/", "/$request_uri_path", "https://$server_name/"})
    EXPECT_THAT(imported_site("", "return 301 " + target + ";"), Not(HasSubstr("respond:"))) << target;
}

TEST(NginxImport, DoesNotAnswerForAServerWhoseNameIsLeftOut) {
  EXPECT_THAT(imported_text("server { return 404; }\n server { server_name ~^user; }"),
              AllOf(HasSubstr("a name left out at n.conf:2"), Not(HasSubstr("respond:"))));
}

TEST(NginxImport, DoesNotGoAroundALocationInsideAnExpression) {
  EXPECT_THAT(imported_text(fmt::format("location ~ api {{ {} location ~ admin {{ deny all; }} }}", kPass)),
              Not(HasSubstr("upstream: [")));
}

TEST(NginxImport, HasNoRouteForARedirectThatNginxStillSends) {
  EXPECT_THAT(imported_text("location /app/ { limit_req zone=api; fastcgi_pass php:9000; }"),
              Not(HasSubstr("without its slash")));
}

TEST(NginxImport, WarnsThatOneUpstreamCannotStandForBothOfNginxsPorts) {
  const std::string secure = "server { listen 443 ssl; server_name a.test; }\n server { server_name a.test; ";
  EXPECT_THAT(imported_text(secure + "if ($host = a.test) { return 301 https://$host; } return 404; }"),
              HasSubstr("n.conf:2: --upstream is one address"));
  EXPECT_THAT(imported_text(secure + "return 301 https://$host; }"), Not(HasSubstr("one address")));
}

TEST(NginxImport, NamesAnIndexFileThatHasLimits) {
  const std::string php = R"(location ~ \.php$ { limit_req zone=api; fastcgi_pass php:9000; })";
  EXPECT_THAT(imported_text("index index.php;" + php),
              HasSubstr("n.conf:1: nginx applies the limits of /index.php"));
  EXPECT_THAT(imported_text("index index.html;" + php), Not(HasSubstr("What differs")));
}

TEST(NginxImport, WarnsThatAListOfAddressesWouldSeeOnlyTheGateway) {
  EXPECT_THAT(imported_site("", "allow 127.0.0.1; deny all;"), HasSubstr("nginx needs set_real_ip_from"));
}

TEST(NginxImport, RefusesWhatNginxRefuses) {
  EXPECT_THAT(imported_rules("limit_req_zone $host zone=a:1m rate=0.5r/s;"),
              StartsWith("n.conf:1: '0.5r/s' is not a rate"));
  EXPECT_EQ(imported_rules("server {\n limit_req zone=a; }"),
            "n.conf:2: no limit_req_zone declares the zone 'a'");
  EXPECT_THAT(imported_rules(with_zone("limit_req zone=api burst=0;")), StartsWith("n.conf:1: 'burst=0'"));
}

TEST(NginxImport, GivesUpOnMapsThatMultiply) {
  std::string text = "map $host $v0 { default $remote_addr; }";
  for (int i = 1; i <= 60; ++i)
    text += fmt::format("map $http_h{0} $v{0} {{ yes a$v{1}; default b$v{1}; }}", i, i - 1);
  const auto imported = import_of(text + "limit_req_zone $v60 zone=z:1m rate=1r/s; limit_req zone=z;");
  ASSERT_TRUE(imported) << imported.error();
  EXPECT_THAT(imported->notes, Contains(HasSubstr("too many cases")));
}

}  // namespace
}  // namespace rlbpf::nginx
