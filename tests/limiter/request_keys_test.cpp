// Keys from a request's path, its method and its client's place.
#include <gtest/gtest.h>

#include "limiter/gateway.hpp"
#include "limiter/keys.hpp"
#include "policy/geoip.hpp"

namespace rlbpf::test {
namespace {

std::string keyed_route(std::string_view key, std::string_view route) {
  return fmt::format("limits: {{a: {{rate: 1/h, key: {}}}}}\nroutes: [{{limits: [a], {}}}]\n", key, route);
}

void expect_paths(const std::string& policy, std::string_view first, int status,
                  const std::vector<std::string_view>& paths) {
  for (const std::string_view path : paths) {
    Gateway gateway(policy);
    ASSERT_EQ(gateway.send({.path = first}), 200);
    EXPECT_EQ(gateway.send({.path = path}), status) << path;
  }
}

TEST(RequestKeys, AParameterIsTheSegmentUnderEachReading) {
  const std::string policy =
      keyed_route("param:org", "match: {path: ['/orgs/:org', '/orgs/:org/repos/:repo']}");
  expect_paths(policy, "/orgs/acme", 429,
               {"/orgs/acme/repos/x", "/orgs/%61cme", "/ORGS/Acme/", "/orgs/acme.json", "/orgs/acme;x=1",
                "/x/..;/orgs/acme", "/orgs/acme/repos/a%2Fb", "/orgs/acme/repos/..%2F..%2Fdecoy"});
  expect_paths(policy, "/orgs/acme", 200, {"/orgs/other", "/orgs/other/repos/acme", "/orgs/acme.io/repos/x"});
  expect_paths(policy, "/orgs/7", 429, {"/orgs/007"});
  expect_paths(policy, "/orgs/10.0.0.1", 200, {"/orgs/10.0.0.2"});
  expect_paths(keyed_route("param:org", "match: {path: '/orgs/:org'}, path_readings: [case]"), "/orgs/a.b",
               200, {"/orgs/a.c"});
}

TEST(RequestKeys, APathHasOneBudgetAsFarAsItsReadingsGo) {
  const std::vector<std::string_view> respelt{"/A/b", "/a/b/", "/a/b.json", "/a/B.x.y/", "/a;x/b", "/a\\b"};
  expect_paths(keyed_route("path", "match: {}"), "/a/b", 429, respelt);
  expect_paths(keyed_route("path", "match: {}"), "/a/b", 200, {"/a/c", "/a", "/", "/a.x/b"});
  expect_paths(keyed_route("path", "path_readings: []"), "/a/b", 200, respelt);
  expect_paths(keyed_route("path", "path_readings: []"), "/a/b", 429, {"/a//b", "/a/x/../%62"});
}

TEST(RequestKeys, AMethodIsChargedWithThoseThatOverrideIt) {
  const Call form{.method = "POST", .body = {RequestBody::State::whole, "_method=delete"}};
  for (const Call& call : {Call{.method = "delete"}, Call{.method = "POST", .query = "_method=DELETE"}, form,
                           Call{.method = "POST", .headers = {{"X-HTTP-Method-Override", "DELETE"}}}}) {
    Gateway gateway(one_limit("rate: 1/h, key: method"));
    EXPECT_EQ(gateway.send({.method = "DELETE"}), 200);
    EXPECT_EQ(gateway.send(call), 429);
    EXPECT_EQ(gateway.send({.method = "POST"}), 200);
    EXPECT_EQ(gateway.send({.method = "GET"}), 200);
    EXPECT_EQ(gateway.send({.method = "HEAD"}), 429);
  }
}

class OneKnownAddress final : public GeoIp {
 public:
  const Address known = Address::from_v4(7);

  std::optional<std::uint32_t> asn_of(Address address) const override {
    return address == known ? std::optional<std::uint32_t>(64500) : std::nullopt;
  }
  std::string country_of(Address address) const override { return address == known ? "NZ" : ""; }
};

TEST(RequestKeys, AnUnknownPlaceIsMissing) {
  const OneKnownAddress geoip;
  const Request request;
  const Claims claims;
  const std::vector<KeyPart> parts{{KeyPart::Kind::asn}, {KeyPart::Kind::country}};
  const FoundKeys found =
      find_keys(parts, {.request = request, .claims = claims, .geoip = &geoip, .address = geoip.known});
  ASSERT_EQ(found.keys.size(), 1U);
  EXPECT_EQ(found.keys.front().key.label(), "64500,NZ");
  for (const KeyPart& part : parts)
    EXPECT_TRUE(find_keys({&part, 1}, {.request = request, .claims = claims, .geoip = &geoip}).missing);
}

TEST(RequestKeys, AWrittenKeyIsSpeltAsARequestGivesIt) {
  using enum KeyPart::Kind;
  EXPECT_EQ(Limit{.key = {{form}}}.normalise_key(" Ａlice, B "), "alice, b");
  EXPECT_EQ(Limit{.key = {{path}}}.normalise_key("/A//b.json"), "/a/b");
  const Limit several{.key = {{asn}, {country}, {method}, {param}, {json}, {header}}};
  EXPECT_EQ(several.normalise_key("AS64500,nz,put,007,A\\,B,K"), "64500,NZ,PUT,7,a\\,b,K");
}

TEST(RequestKeys, AKeyThatCannotBeFoundIsAnError) {
  for (const char* key : {"json:a..b", "json:$.a", "'json:a[0]'", "'form:[]'", "path:x", "param:org"})
    EXPECT_THROW(policy_from(keyed_route(key, "match: {path: '/orgs/:organ'}")), std::invalid_argument)
        << key;
}

}  // namespace
}  // namespace rlbpf::test
