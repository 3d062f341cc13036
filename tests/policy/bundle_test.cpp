#include <gtest/gtest.h>

#include "base/scratch_folder.hpp"
#include "base/text.hpp"
#include "policy/parse.hpp"

namespace rlbpf::test {
namespace {

std::shared_ptr<Policy> parse_sealed(const Bundle& bundle) {
  Diagnostics diagnostics;
  auto policy = parse_policy(Inputs::sealed(bundle), diagnostics);
  if (!policy) throw std::invalid_argument(diagnostics.to_string());
  return policy;
}

LoadedPolicy load(const std::string& path) {
  Diagnostics diagnostics;
  LoadedPolicy loaded = load_policy(path, diagnostics);
  if (!loaded.policy) throw std::invalid_argument(diagnostics.to_string());
  return loaded;
}

TEST(PolicyBundle, EveryFormOfAFileMeansTheSame) {
  const std::string plain = "version: 1\nlimits:\n  a: {rate: 7/s}\n";
  std::string utf16 = "\xff\xfe";
  for (const char c : plain) utf16 += {c, '\0'};
  const std::string forms[]{plain,
                            utf16,
                            "\xef\xbb\xbfversion: 1\r\nlimits:\r\n  a:\r\n    rate: 7/s\r\n",
                            R"({"version":1,"limits":{"a":{"rate":"7\/s"}}})",
                            "{\n\t\"version\": 1,\n\t\"limits\": {\n\t\t\"a\": {\"rate\": \"7/s\"}\n\t}\n}",
                            "---\nversion: 1\n---\nlimits: {a: {rate: 7/s}}\n---\n",
                            "version: 1\nlimits: {b: &b {rate: 1/s}, a: {<<: *b, rate: 7/s}}"};
  const ScratchFolder folder;
  for (const std::string& form : forms) {
    EXPECT_EQ(load(folder.write("policy", form)).policy->limits.back().windows.at(0).capacity, 7U)
        << printable(form);
  }
}

TEST(PolicyBundle, VariablesBecomeTextWithinOneValue) {
  const std::pair<std::string, std::string> cases[]{{"${SET}", "a}, status: 500"},
                                                    {"${SET:-b}", "a}, status: 500"},
                                                    {"${UNSET:-b c}", "b c"},
                                                    {"${EMPTY:-b}", "b"},
                                                    {"<${EMPTY}>", "<>"},
                                                    {"$${SET}", "${SET}"},
                                                    {"$5", "$5"},
                                                    {"${NESTED}", "${SET}"},
                                                    {"\xee\x80\x80", "\xee\x80\x80"}};
  for (const auto& [written, expected] : cases) {
    Bundle bundle = bundle_of_text("p.yaml", "version: 1 # ${UNSET}\nresponse:\n  body: " + written);
    bundle.variables = {{"SET", "a}, status: 500"}, {"EMPTY", ""}, {"NESTED", "${SET}"}};
    EXPECT_EQ(parse_sealed(bundle)->response->body, expected) << written;
  }
}

TEST(PolicyBundle, CarriesItsVariablesAndFiles) {
  Bundle bundle;
  {
    const ScratchFolder folder;
    folder.write("feed.netset", "203.0.113.0/24\n");
    const std::string path =
        folder.write("p.yaml", "version: 1\nmode: ${RLBPF_TEST_MODE}\ndeny_files: [feed.netset]");
    setenv("RLBPF_TEST_MODE", "detect", 1);
    bundle = load(path).bundle;
    unsetenv("RLBPF_TEST_MODE");
  }
  const auto policy = parse_sealed(bundle);
  EXPECT_EQ(policy->mode, Mode::detect);
  EXPECT_EQ(policy->deny.at(0).to_string(), "203.0.113.0/24");

  const std::string digest = bundle.digest();
  bundle.source = "elsewhere";
  EXPECT_EQ(bundle.digest(), digest);
  bundle.files.begin()->second += "192.0.2.1\n";
  EXPECT_NE(bundle.digest(), digest);
}

TEST(PolicyBundle, AFolderIsMergedInNameOrder) {
  const ScratchFolder folder;
  folder.write("20.json",
               R"({"version": 1, "limits": {"b": {"rate": "1/s"}}, "routes": [{"limits": ["a"]}]})");
  folder.write("10.yaml", "version: 1\nlimits: {a: {rate: 1/s}}\nroutes: [{limits: [b]}]");
  folder.write("notes.txt", "{");
  folder.write(".hidden.yaml", "{");
  const auto policy = load(folder.path()).policy;
  ASSERT_EQ(policy->routes.size(), 2U);
  EXPECT_EQ(policy->limits.at(policy->routes[0].limits.at(0)).name, "b");

  folder.write("30.yml", "limits: {a: {rate: 2/s}}");
  Diagnostics diagnostics;
  EXPECT_FALSE(load_policy(folder.path(), diagnostics).policy);
  EXPECT_EQ(diagnostics.to_string(),
            fmt::format("{0}/30.yml:1:13: error: a: already set at {0}/10.yaml:2", folder.path()));
}

TEST(PolicyBundle, TheDefaultPolicyLimitsOnlyNewWebConnections) {
  const auto policy = load(RLBPF_SOURCE_DIR "/config/default.yaml").policy;
  for (const PacketRule& rule : policy->packets) {
    EXPECT_EQ(rule.syn, true);
    EXPECT_FALSE(rule.ports.empty());
    for (const PortRange range : rule.ports)
      EXPECT_TRUE(range.first == range.last && (range.first == 80 || range.first == 443));
  }
}

TEST(PolicyBundle, TheExamplesInTheReferenceMakeOneValidPolicy) {
  const std::string page = must(read_text_file(RLBPF_SOURCE_DIR "/docs/policy.md", 1 << 20));
  std::string yaml = "version: 1\n";
  bool in_example = false;
  for (const std::string_view line : split_any(page, "\n")) {
    if (line.starts_with("```")) {
      in_example = line == "```yaml";
    } else if (in_example) {
      yaml.append(line).append("\n");
    }
  }
  EXPECT_FALSE(parse_sealed(bundle_of_text("policy.md", yaml))->routes.empty());
}

}  // namespace
}  // namespace rlbpf::test
