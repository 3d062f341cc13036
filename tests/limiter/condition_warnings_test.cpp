#include <gtest/gtest.h>

#include "limiter/lint.hpp"
#include "policy/parse.hpp"

namespace rlbpf::test {
namespace {

std::string said_of_policy(const std::string& yaml) {
  const Bundle bundle = bundle_of_text("test.yaml", "version: 1\n" + yaml);
  Diagnostics diagnostics;
  if (const auto policy = parse_policy(Inputs::sealed(bundle), diagnostics))
    lint_policy(*policy, diagnostics);
  return diagnostics.to_string();
}

TEST(Conditions, MistakesAreReportedAndSoundUsesAreNot) {
  const auto routes = [](std::string_view first, std::string_view second = "path: /z") {
    return fmt::format("routes: [{{match: {{{}}}}}, {{match: {{{}}}}}]", first, second);
  };
  const auto on_api = [](std::string_view fields) {
    return fmt::format("limits: {{a: {{rate: 1/s, {}}}}}\nroutes: [{{limits: a, match: {}}}]", fields,
                       "{path_prefix: /api/, methods: [GET, PUT], sources: 10.0.0.0/8}");
  };
  const std::string ban = "ban: {after: 1, within: 1s, for: 1s}";
  const std::pair<std::string, std::string> cases[]{
      {routes("claims: {a: b}"), "match.claims: are those of the token"},
      {on_api("unless: {claims: {a: b}}"), "needs jwt"},
      {routes("query: a=b"), "needs names"},
      {routes("query: {a: []}"), "is empty"},
      {routes("sources: []"), "has no address"},
      {routes("asns: ASX"), "such as 13335"},
      {routes("countries: Norway"), "two letters"},
      {routes("asns: 1"), "test.yaml:2:"},
      {on_api("when: [{countries: DE}]"), "country_file"},
      {on_api("key: [host, asn]"), "asn_file"},
      {routes("query: {a: '*'}"), "stands for itself"},
      {routes("query: {a: [1, 2]}", "query: {a: 1, b: 1}"), "unreachable"},
      {routes("query: {a: 1}", "query: {a: [1, 2]}"), ""},
      {routes("sources: [10.0.0.0/8, '::/1']", "sources: [10.1.0.0/16, '::1']"), "unreachable"},
      {routes("sources: 10.0.0.0/8", "sources: [10.1.0.0/16, '::1']"), ""},
      {routes("sources: 10.0.0.0/8"), ""},
      {routes("path_prefix: /, path_regex: x"), ""},
      {routes("path_regex: x", "path_prefix: /a, path_regex: x"), "unreachable"},
      {routes("path_prefix: /a, path_regex: x", "path_regex: x"), ""},
      {on_api("when: {path: /login}"), "'when' never holds"},
      {on_api("unless: [{path: /api/a}, {methods: POST}]"), "'unless[1]' never holds"},
      {on_api("when: {sources: 11.0.0.0/8}"), "never holds"},
      {on_api("when: {path: /:v/a, sources: 10.0.0.1}, unless: {methods: GET}"), ""},
      {on_api("when: {path: /api/a/b}, unless: {path_prefix: /api/a}"), "has no effect"},
      {on_api("unless: {path_prefix: /api}"), "limits nothing"},
      {on_api("key: host, ipv6_prefix: 48"), "ipv6_prefix has no effect"},
      {on_api("ipv4_prefix: 24, " + ban), "a network shares"},
      {on_api("ipv6_prefix: 128, " + ban), ""}};
  for (const auto& [yaml, words] : cases) {
    const std::string said = said_of_policy(yaml);
    EXPECT_TRUE(words.empty() ? said.empty() : said.contains(words)) << yaml << "\n" << said;
  }
}

}  // namespace
}  // namespace rlbpf::test
