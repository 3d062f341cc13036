// A limit that can never apply must not pass in silence, and one that can must not be warned of.
#include <gmock/gmock.h>

#include "limiter/lint.hpp"
#include "policy/key_directory.hpp"
#include "policy/parse.hpp"

namespace rlbpf::test {
namespace {

std::string remarks_on(const std::string& yaml) {
  const Bundle bundle = bundle_of_text("test.yaml", "version: 1\n" + yaml);
  Diagnostics diagnostics;
  if (const auto policy = parse_policy(Inputs::sealed(bundle), diagnostics))
    lint_policy(*policy, diagnostics);
  return diagnostics.to_string();
}

void expect_words(const std::string& remarks, const std::string& words, const std::string& input) {
  EXPECT_TRUE(words.empty() ? remarks.empty() : remarks.contains(words)) << input << "\n" << remarks;
}

TEST(Warnings, NameTheSpellingForAnotherRoutersPattern) {
  const std::pair<std::string, std::string> cases[]{
      {"path: '/api/{id}/x/{n:[0-9]+}'", "write /api/:id/x/:n"},
      {"path: /api/<int:id>", "write /api/:id"},
      {"path: '/api/[id]'", "write /api/:id"},
      {"path_prefix: /api/:id/", "use path_regex"},
      {"path: '/u/{id}.json'", "use path_regex"},
      {"path_regex: '^/u/:id$'", "write [^/]+"},
      {"path: /api/*/posts", ":name stands for one segment"},
      {"path: /api/.*", "belongs in path_regex"},
      {"path: /app#top", "never send"},
      {"path: [/a.b, /v1/things:batch, /$metadata, '/Items(1)', /a%23b, /u/:id]", ""},
      {R"(path_regex: '^/search\?q=')", "query"},
      {"path_regex: '^/search[?]'", "query"},
      {"path_regex: '^/a%20b'", "decoded"},
      {"path_regex: '^api/'", "starts with /"},
      {R"(path_regex: '^/colou?r[^?]*(\?.*)?(?:$|\?)')", ""},
      {"methods: '*'", "leave methods out"},
      {"methods: any", "leave methods out"},
      {"methods: GET|POST", "as a list"},
      {"methods: [PSOT]", "not a usual method"},
      {"methods: [get, PROPFIND]", ""},
      {"hosts: .example.com", R"(write [example.com, "*.example.com"])"}};
  for (const auto& [match, words] : cases)
    expect_words(remarks_on("routes: [{match: {" + match + "}}]"), words, match);
}

TEST(Warnings, PointOutWhatAPolicyDoesNotMean) {
  const std::string jwt = "jwt: {algorithms: [HS256], hmac_secret: s}";
  const std::pair<std::string, std::string> cases[]{
      {"limits: {a: {rate: 1000/M}}\nroutes: [{limits: a}]", "not a month"},
      {"limits: {a: {rate: 1000/MIN}}\nroutes: [{limits: a}]", ""},
      {"limits:\n  a:\n    key: header: X-Api-Key\n", "as header:X-Api-Key"},
      {"mode: detect\nroutes: [{" + jwt + "}]", "no valid token"},
      {"mode: detect\nroutes: [{mode: block, " + jwt + "}]", ""},
      {"routes: [{match: {path: /a}}, {match: {path_prefix: /a/}, " + jwt + "}]",
       "take 'trailing_slash' out"},
      {"routes: [{match: {path: /a.json}}, {" + jwt + "}]", ""},
      {"path_readings: [cases]", "did you mean 'case'"}};
  for (const auto& [yaml, words] : cases) expect_words(remarks_on(yaml), words, yaml);
}

TEST(Warnings, NameTheColumnsOfAKeysFileThatAreRead) {
  const std::tuple<KeyPart, std::string, std::string> cases[]{
      {{KeyPart::Kind::bearer}, "key,is_active\nk,false", "'status'"},
      {{KeyPart::Kind::bearer}, "key,revoked_at\nk,2020-01-01", "'status'"},
      {{KeyPart::Kind::bearer}, "key,Valid Until\nk,2020-01-01", "'expires_at'"},
      {{KeyPart::Kind::bearer}, "key,monthly_quota\nk,5", "'per_day'"},
      {{KeyPart::Kind::bearer}, "key,rate\nk,5/M", "not a month"},
      {{KeyPart::Kind::bearer}, "key,owner,created_at,last_active\nk,a,b,c", ""},
      {{KeyPart::Kind::header, "authorization"}, "key\nk", "key: bearer"},
      {{KeyPart::Kind::header, "Authorization"}, "key_hash\n" + sha256_hex("k"), "key: bearer"},
      {{KeyPart::Kind::header, "Authorization"}, "key\nBearer k", ""}};
  for (const auto& [key, text, words] : cases) {
    Diagnostics diagnostics;
    KeyDirectory::read("keys.csv", text, {.key = {key}}, {}, diagnostics);
    expect_words(diagnostics.to_string(), words, text);
  }
}

}  // namespace
}  // namespace rlbpf::test
