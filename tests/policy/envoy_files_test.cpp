#include <gmock/gmock.h>

#include <filesystem>
#include <random>
#include <set>

#include "base/scratch_folder.hpp"
#include "base/text.hpp"
#include "limiter/lint.hpp"
#include "limiter/route_finder.hpp"
#include "policy/descriptor_domain.hpp"
#include "policy/parse.hpp"

namespace rlbpf::test {
namespace {

struct EnvoyReading {
  std::shared_ptr<Policy> policy;
  std::string remarks;

  explicit EnvoyReading(std::string text, std::map<std::string, std::string> variables = {}) {
    Bundle bundle = bundle_of_text("e.yaml", std::move(text));
    bundle.variables = std::move(variables);
    Diagnostics diagnostics;
    policy = parse_policy(Inputs::sealed(bundle), diagnostics);
    if (policy) lint_policy(*policy, diagnostics);
    remarks = diagnostics.to_string();
  }

  const DescriptorDomain& domain() const {
    if (!policy) throw std::invalid_argument(remarks);
    return *policy->domains.begin()->second;
  }
  const DescriptorRule* rule(const std::vector<DescriptorEntry>& entries) const {
    std::string key;
    return domain().find(entries, key);
  }
  const Limit& limit(const std::vector<DescriptorEntry>& entries) const {
    const DescriptorRule* found = rule(entries);
    if (found == nullptr) throw std::invalid_argument("no rule");
    return policy->limits.at(found->limit.value());
  }
  std::string key(const std::vector<DescriptorEntry>& entries) const {
    std::string key = "left over";
    domain().find(entries, key);
    return key;
  }
};

// From line 3 on, a node to a line.
std::string envoy_file(const std::vector<std::string>& nodes) {
  return "domain: d\ndescriptors:\n- {" + join(nodes, "}\n- {") + "}\n";
}

std::string counted_node(const std::string& key, const std::string& value, int count = 1) {
  return fmt::format("key: '{}', value: '{}', rate_limit: {{unit: second, requests_per_unit: {}}}", key,
                     value, count);
}

TEST(EnvoyFiles, EachCountedNodeBecomesALimit) {
  const EnvoyReading read(must(read_text_file(RLBPF_SOURCE_DIR "/tests/e2e/envoy_example.yaml", 1 << 20)) +
                          "---\nversion: 1\nfail_mode: fail_close");
  EXPECT_EQ(read.remarks, "");
  const Limit& user = read.limit({{"generic_key", "checkout"}, {"user", "ann"}});
  EXPECT_EQ(user.name, "shop.generic_key_checkout.user");
  EXPECT_EQ(user.windows, std::vector{Window::of({20, kMinute})});
  EXPECT_TRUE(user.algorithm == Algorithm::fixed_window && user.count_denied && !user.mode);
  EXPECT_EQ(user.fail_mode, FailMode::close);
  EXPECT_EQ(read.limit({{"remote_address", "203.0.113.9"}}).windows.at(0), (Window{{0, kSecond}, 0}));
  EXPECT_EQ(read.limit({{"plan", "200"}}).windows.at(0).rate.period, 30 * kDay);
  EXPECT_EQ(read.limit({{"plan", "200"}}).calendar_of(30 * kDay), nullptr);
  EXPECT_THAT(read.rule({{"plan", "200"}})->replaces, testing::ElementsAre("per_user"));
  EXPECT_EQ(read.limit({{"path", "/files/a"}}).mode, Mode::shadow);
  EXPECT_TRUE(read.rule({{"api_key", "sk-live-1234"}})->is_quota);
  EXPECT_FALSE(read.rule({{"generic_key", "checkout"}, {"user", "monitor"}})->limit);
  EXPECT_EQ(read.policy->limits.at(read.domain().override_limit()).name, "shop.override");
  EXPECT_THAT(
      read.domain().describe(),
      testing::HasSubstr(
          "shop.plan_200: unit=MONTH requests_per_unit=50000, shadow_mode: false, quota_mode: false\n"));
  EXPECT_FALSE(
      (read.domain().describe() + read.limit({{"api_key", "sk-live-1234"}}).name).contains("sk-live"));
}

TEST(EnvoyFiles, MistakesAreNamedWithTheirLine) {
  const std::pair<std::string, std::string> cases[]{
      {"value: a", "error: descriptors[0].key: is required"},
      {"key: a, vaule: b", "error: descriptors[0].vaule: unknown field; did you mean 'value'?"},
      {"key: a, value: 1.5", "error: descriptors[0].value: YAML takes this for a floating"},
      {"key: a, value: [b]", "error: descriptors[0].value: expected a single value"},
      {"key: a, descriptors: {key: b}", "error: descriptors[0].descriptors: expected a list"},
      {"key: a, descriptors: [{key: b}, {key: b, value: ''}]", "duplicate descriptor 'd.a.b'"},
      {"key: a, value: b, share_threshold: true", "error: descriptors[0].share_threshold"},
      {"key: a, shadow_mode: 'true'", "must be true or false"},
      {"key: a, rate_limit: {}", "error: descriptors[0].rate_limit.unit: is required"},
      {"key: a, rate_limit: {unit: seconds}", "did you mean 'second'?"},
      {"key: a, rate_limit: {unit: day, unlimited: true}", "does not go with unlimited"},
      {"key: a, rate_limit: {unit: day, requests_per_unit: 1.0}", "must be a whole number"},
      {"key: a, rate_limit: {unit: day, requests_per_unit: -1}", "must be a whole number"},
      {"key: a, rate_limit: {unit: day, requests_per_unit: 4294967296}", "must be a whole number"},
      {"key: a, rate_limit: {unlimited: true, replaces: [b]}", "expected a map"},
      {"key: a, rate_limit: {unlimited: true, replaces: [{name: ''}]}", "name: is required"},
      {"key: a, rate_limit: {unlimited: true, name: b, replaces: [{name: b}]}", "cannot replace itself"}};
  for (const auto& [node, words] : cases) {
    const EnvoyReading read(envoy_file({node}));
    EXPECT_FALSE(read.policy) << node;
    EXPECT_TRUE(read.remarks.starts_with("e.yaml:3:") && read.remarks.contains(words)) << read.remarks;
  }
  EXPECT_THAT(EnvoyReading("descriptors: []").remarks, testing::HasSubstr("error: domain: is required"));
}

TEST(EnvoyFiles, WhatIsIgnoredGetsAtMostAWarning) {
  const std::pair<std::string, std::string> cases[]{
      {"key: a, rate_limit: null", ""},
      {"key: a, value: '1.5', rate_limit: {unit: Day, requests_per_unit: 4_294_967_295}", ""},
      {"key: a, rate_limit: {unit: day}", "every request is refused"},
      {"key: a, rate_limit: {unit: day, requests_per_unit: 010}", "so this is 8"},
      {"key: a, rate_limit: {unlimited: yes, shadow_mode: true}", "belongs beside a descriptor's key"},
      {"key: a, rate_limit: {unlimited: true, replaces: [{name: b}]}", "has the name 'b'"},
      {"key: a, shadow_mode: true", "do not inherit"},
      {"key: a, detailed_metric: true", "has no effect"},
      {"key: a, metadata: {any: [1.5]}", "has no effect"}};
  for (const auto& [node, words] : cases) {
    const EnvoyReading read("name: n\n" + envoy_file({node}));
    EXPECT_TRUE(read.policy) << read.remarks;
    EXPECT_TRUE(words.empty() ? read.remarks.empty() : read.remarks.contains(words)) << node << read.remarks;
  }
}

TEST(EnvoyFiles, ValuesAreTextAndHaveNoVariables) {
  for (const std::string value : {"${HOME}", "$${HOME}", "${", "true", "0x10", "1.2.3", "\xee\x80\x80"}) {
    const EnvoyReading read(
        "version: 1\nresponse: {body: ${HOME}}\n---\ndomain: d\ndescriptors:\n- key: k\n  value: " + value +
            "\n  rate_limit: {unlimited: true}\n---\nmode: ${MODE:-detect}",
        {{"HOME", "home"}});
    EXPECT_TRUE(read.rule({{"k", value}})) << value;
    EXPECT_EQ(read.policy->response->body, "home");
    EXPECT_EQ(read.policy->mode, Mode::detect);
  }
}

TEST(EnvoyFiles, ADomainHasOneOwnerUnlessFilesAreMerged) {
  const std::string twice =
      envoy_file({counted_node("a", "")}) + "---\n" + envoy_file({counted_node("b", "")});
  EXPECT_THAT(EnvoyReading(twice).remarks,
              testing::HasSubstr("e.yaml:5:9: error: domain: 'd' is already the domain at e.yaml:1"));
  const EnvoyReading merged(twice, {{"MERGE_DOMAIN_CONFIG", "true"}});
  EXPECT_TRUE(merged.rule({{"a", "1"}}) && merged.rule({{"b", "1"}}));
  EXPECT_THAT(EnvoyReading("domain: d\n---\nversion: 1\nroutes: [{match: {domain: [c, d]}}]").remarks,
              testing::HasSubstr("error: routes[0]: 'd' is also the domain at e.yaml:1"));
}

TEST(EnvoyFiles, NamesAreValidUniqueAndOutlastAReordering) {
  const std::vector<DescriptorEntry> entries{{"a_b", "c"},     {"a", "b_c"}, {"p", "/x"},    {"p", "*x"},
                                             {"override", ""}, {"own", ""},  {"token", "1"}, {"token", "2"}};
  const std::string long_value(300, 'v');
  std::vector<std::string> nodes{counted_node("l", long_value + "1"), counted_node("l", long_value + "2")};
  for (const auto& [key, value] : entries)
    nodes.push_back(counted_node(std::string(key), std::string(value)));
  const std::string native = "---\nversion: 1\nlimits: {d.own: {rate: 1/s}}";
  const EnvoyReading first(envoy_file(nodes) + native);
  std::ranges::reverse(nodes);
  const EnvoyReading second(envoy_file(nodes) + native);
  for (const DescriptorEntry& entry : entries)
    EXPECT_EQ(first.limit({entry}).name, second.limit({entry}).name);
  std::set<std::string> names;
  for (const Limit& limit : first.policy->limits) {
    EXPECT_THAT(limit.name, testing::MatchesRegex("[-A-Za-z0-9_.]{1,128}"));
    EXPECT_TRUE(names.insert(limit.name).second) << limit.name;
  }
}

TEST(EnvoyFiles, DescriptorsThatDifferHaveDifferentKeys) {
  const EnvoyReading read("domain: d");
  const std::vector<std::vector<DescriptorEntry>> descriptors{{},
                                                              {{"", ""}},
                                                              {{"a_b", "c"}},
                                                              {{"a", "b_c"}},
                                                              {{"a=b", "c"}},
                                                              {{"a", "b=c"}},
                                                              {{"a", "b,c=d"}},
                                                              {{"a", "b"}, {"c", "d"}},
                                                              {{"a", "b\\"}, {"c", "d"}}};
  std::set<std::string> keys{""};
  for (const auto& entries : descriptors)
    EXPECT_TRUE(keys.insert(read.key(entries)).second) << read.key(entries);
}

// The rules of matching, written with no thought of speed.
struct ModelDescriptor {
  std::string key;
  std::string value;
  bool shares = false;
  int count = 0;  // 0 for no limit
  std::vector<ModelDescriptor> children;

  static bool fits(std::string_view pattern, std::string_view text) {
    if (pattern.empty()) return text.empty();
    if (pattern[0] == '*')
      return fits(pattern.substr(1), text) || (!text.empty() && fits(pattern, text.substr(1)));
    return text.starts_with(pattern[0]) && fits(pattern.substr(1), text.substr(1));
  }

  const ModelDescriptor* child_for(const DescriptorEntry& entry) const {
    for (const int pass : {0, 1, 2}) {
      for (const ModelDescriptor& child : children) {
        const std::array holds{!child.value.empty() && child.value == entry.value,
                               child.value.contains('*') && fits(child.value, entry.value),
                               child.value.empty()};
        if (child.key == entry.key && holds.at(pass)) return &child;
      }
    }
    return nullptr;
  }
};

class DescriptorMaker {
 public:
  explicit DescriptorMaker(unsigned seed) : random_(seed) {}

  std::string key() { return random_() % 4 == 0 ? "a_b" : "a"; }
  std::string word(std::string_view letters) {
    std::string text(random_() % 5, ' ');
    for (char& c : text) c = letters[random_() % letters.size()];
    return text;
  }
  // Returns them as YAML.
  std::string add_children(ModelDescriptor& parent, int depth) {
    std::vector<std::string> texts;
    std::set<std::pair<std::string, std::string>> taken;
    for (int i = 0; i < 3 * depth; ++i) {
      ModelDescriptor child{key(), word("b_**")};
      if (!taken.emplace(child.key, child.value).second) continue;
      child.shares = child.value.contains('*') && random_() % 2 == 0;
      child.count = random_() % 4 == 0 ? 0 : ++last_count_;
      texts.push_back(fmt::format("{{{}, share_threshold: {}, descriptors: {}}}",
                                  child.count > 0
                                      ? counted_node(child.key, child.value, child.count)
                                      : fmt::format("key: {}, value: '{}'", child.key, child.value),
                                  child.shares, add_children(child, depth - 1)));
      parent.children.push_back(std::move(child));
    }
    return "[" + join(texts, ",\n ") + "]";
  }

 private:
  std::mt19937 random_;
  int last_count_ = 0;
};

TEST(EnvoyFiles, MatchingAgreesWithANaiveModel) {
  int matches = 0;
  for (unsigned seed = 0; seed < 12; ++seed) {
    DescriptorMaker maker(seed);
    ModelDescriptor root;
    const EnvoyReading read("domain: d\ndescriptors: " + maker.add_children(root, 3));
    for (std::size_t round = 0; round < 1000; ++round) {
      std::vector<std::pair<std::string, std::string>> texts(1 + round % 4);
      std::vector<DescriptorEntry> entries;
      std::vector<std::string> sent;
      std::vector<std::string> counted;
      const ModelDescriptor* node = &root;
      for (auto& [key, value] : texts) {
        key = maker.key();
        value = maker.word("bbb__c*");
        entries.push_back({key, value});
        if (node != nullptr) node = node->child_for(entries.back());
        sent.push_back(key + "=" + value);
        counted.push_back(key + "=" + (node != nullptr && node->shares ? node->value : value));
      }
      const std::uint64_t count = node == nullptr ? 0 : node->count;
      matches += count > 0 ? 1 : 0;
      ASSERT_EQ(read.rule(entries) ? read.limit(entries).windows.at(0).capacity : 0, count)
          << seed << " " << join(sent, ",");
      ASSERT_EQ(read.key(entries), join(count > 0 ? counted : sent, ",")) << seed;
    }
  }
  EXPECT_GT(matches, 2000);
}

TEST(EnvoyFiles, ManyStarsNeedNoBacktracking) {
  std::string pattern;
  for (int i = 0; i < 200; ++i) pattern += "*a";
  const EnvoyReading read(envoy_file({counted_node("k", pattern + "*b*")}));
  const std::string value(100'000, 'a');
  EXPECT_FALSE(read.rule({{"k", value}}));
  EXPECT_TRUE(read.rule({{"k", value + "b"}}));
}

TEST(EnvoyFiles, AFolderMayBeAConfigMapWithAnyNames) {
  const ScratchFolder folder;
  const std::filesystem::path root = folder.path();
  std::filesystem::create_directory(root / "..2026_01_01");
  std::filesystem::create_directory_symlink("..2026_01_01", root / "..data");
  for (const std::string name : {"a.yaml", "b", "c.conf"}) {
    folder.write("..2026_01_01/" + name, "# note\n---\nname: n\ndomain: " + name);
    std::filesystem::create_symlink("..data/" + name, root / name);
  }
  folder.write("native.yaml", "version: 1");
  folder.write("a.yaml.bak", "domain: a.yaml");
  folder.write("README.md", "# Limits\nWrite a file such as\ndomain: example\n");
  Diagnostics diagnostics;
  const auto policy = load_policy(folder.path(), diagnostics).policy;
  ASSERT_TRUE(policy) << diagnostics.to_string();
  EXPECT_THAT(policy->domains,
              testing::ElementsAre(testing::Key("a.yaml"), testing::Key("b"), testing::Key("c.conf")));

  folder.write("broken", "domain: e\ndescriptors: [");
  EXPECT_FALSE(load_policy(folder.path(), diagnostics).policy);
}

TEST(DomainRoutes, NeverMatchAnHttpRequest) {
  const EnvoyReading read(
      "version: 1\nlimits: {a: {rate: 1/s, key: [descriptor:user, ip], cost: 1}}\n"
      "routes: [{match: {domain: [d, e]}, limits: [a]}, {match: {path: /x}}, {match: {domain: f}}]");
  ASSERT_EQ(read.remarks, "");
  EXPECT_THAT(read.policy->routes[0].match.domains, testing::ElementsAre("d", "e"));
  const RouteFinder finder(read.policy->routes);
  MatchedRoutes found;
  finder.find({.method = "GET", .host = "d", .path = "/"}, found);
  EXPECT_TRUE(found.own == nullptr && found.others.empty());
  finder.find({.method = "GET", .host = "d", .path = "/x"}, found);
  EXPECT_EQ(found.own, &read.policy->routes[1]);
}

TEST(DomainRoutes, RefuseWhatACallCannotServe) {
  const std::array<std::string, 3> cases[]{
      {"", "match: {domain: d, path: /}", "error: routes[0].match.path: does not go with domain"},
      {"", "match: {domain: []}", "error: routes[0].match.domain: is empty"},
      {"", "match: {domain: d}, upstream: 'http://a'", "error: routes[0].upstream: is for HTTP"},
      {"", "match: {domain: d}, respond: {status: 200}", "error: routes[0].respond: is for HTTP"},
      {"", "match: {domain: d}, jwt: {}", "error: routes[0].jwt: is for HTTP"},
      {"", "match: {domain: d}, limits: [{name: a, wait: 1s}]", "it has wait"},
      {"", "match: {domain: d}}, {match: {domain: d}, limits: [a]",
       "warning: routes[1]: unreachable for the domain 'd'"},
      {"key: descriptor:u", "limits: [a]", "needs match.domain"},
      {"when: {domain: d}", "limits: [a]", "belongs in a route's match"},
      {"key: header:X", "", "it counts by header:x"},
      {"wait: 1s", "", "it has wait"},
      {"count: {status: 401}", "", "it has count"},
      {"unless: {path: /}", "", "it has when or unless"},
      {"cost: {from: request_bytes}", "", "it takes its cost"},
      {"algorithm: concurrency", "", "it counts requests in flight"}};
  for (const auto& [limit, route, words] : cases) {
    const EnvoyReading read(fmt::format("version: 1\nlimits: {{a: {{rate: 9/s, {}}}}}\nroutes: [{{{}}}]",
                                        limit, route.empty() ? "match: {domain: d}, limits: [a]" : route));
    EXPECT_THAT(read.remarks, testing::HasSubstr(words));
  }
}

}  // namespace
}  // namespace rlbpf::test
