#include "control/diff.hpp"

#include <gmock/gmock.h>

#include "base/text.hpp"
#include "control/redacted_policy.hpp"

namespace rlbpf::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;

Bundle bundle(const std::string& text) { return bundle_of_text("test.yaml", text); }
std::vector<std::string> changes(const std::string& before, const std::string& after) {
  return describe_changes(bundle(before), bundle(after));
}

TEST(Diff, IgnoresLayoutAndComments) {
  EXPECT_THAT(changes("a: {x: 1, y: 2}", "# note\na:\n  y: 2\n  x: '1'\n"), ElementsAre());
}

TEST(Diff, NamesEachChangeByItsPath) {
  EXPECT_THAT(changes("limits: {api: {rate: 5/s}, old: {rate: 1/s}}",
                      "limits: {api: {rate: 9/s, burst: 3}}\nmode: detect"),
              ElementsAre("~ limits.api.rate: 5/s -> 9/s", "+ limits.api.burst: 3",
                          "- limits.old: {rate: 1/s}", "+ mode: detect"));
  EXPECT_THAT(changes("routes: [{a: 1}, {b: 2}]", "routes: [{c: 3}, {a: 1}, {b: 2}]"),
              ElementsAre("+ routes[0]: {c: 3}"));
  EXPECT_THAT(changes("deny: [a, b, c]", "deny: [x, b, y, z]"),
              ElementsAre("- deny[0]: a", "- deny[2]: c", "+ deny[0]: x", "+ deny[2]: y", "+ deny[3]: z"));
}

TEST(Diff, NamesChangesOfCostsAndConditions) {
  EXPECT_THAT(changes("limits: {query: {key: ip, cost: {reserve: 1}, when: {claims: {plan: a}}}}\n"
                      "routes: [{limits: [query]}]",
                      "limits: {query: {key: path, cost: {reserve: 2}, when: {claims: {plan: b}}}}\n"
                      "routes: [{limits: [{name: query, wait: 1s}]}]"),
              ElementsAre("~ limits.query.key: ip -> path", "~ limits.query.cost.reserve: 1 -> 2",
                          "~ limits.query.when.claims.plan: a -> b",
                          "~ routes[0].limits[0]: query -> {name: query, wait: 1s}"));
}

TEST(Diff, CountsTheLinesOfFiles) {
  Bundle before = bundle("version: 1");
  Bundle after = before;
  before.files["keys.csv"] = "a\nb\nc\n";
  after.files["keys.csv"] = "a\nd\ne\nf\n";
  EXPECT_THAT(describe_changes(before, after), ElementsAre("~ file keys.csv: 3 lines added, 2 removed"));
  before.files = {{"/etc/keys.csv", "a\nb\nc\n"}, {"/etc/old.txt", "x\n"}};
  after.files["new.txt"] = "x\n";
  EXPECT_THAT(describe_changes(before, after), ElementsAre("~ file keys.csv: 3 lines added, 2 removed"));
}

TEST(Secrets, AreHiddenInShowAndDiffs) {
  for (const char* text :
       {"jwt: {hmac_secret: hunter2}", "match: {headers: [{name: Authorization, exact: hunter2}]}",
        "match: {headers: {X-Api-Key: hunter2}}", "body: 'x ${ADMIN_TOKEN}'",
        "when: [{query: {name: a, api_key: [hunter2]}}]", "unless: {headers: {Cookie: hunter2}}",
        "match: {claims: {secret: hunter2}}", "jwt: {jwks_url: 'https://id.test/keys?k=hunter2'}"}) {
    Bundle secret = bundle(text);
    secret.variables["ADMIN_TOKEN"] = "hunter2";
    for (const std::string& shown :
         {show_policy(secret), join(describe_changes(bundle("version: 1"), secret), "\n")}) {
      EXPECT_THAT(shown, HasSubstr("<hidden>"));
      EXPECT_THAT(shown, Not(HasSubstr("hunter2")));
    }
  }
  EXPECT_THAT(changes("hmac_secret: one", "hmac_secret: two"),
              ElementsAre("~ hmac_secret: <hidden> -> <hidden>"));
}

TEST(Show, ResolvesVariables) {
  EXPECT_EQ(show_policy(bundle("rate: ${RATE:-5}/s\nbody: $${x}")), "rate: 5/s\nbody: $${x}\n");
}

}  // namespace
}  // namespace rlbpf::test
