#include "nginx/condition.hpp"

#include <algorithm>
#include <set>

#include "base/text.hpp"
#include "nginx/yaml_text.hpp"

namespace rlbpf::nginx {
namespace {

// Names may be wildcards for hosts.
std::vector<std::string> common_names(const std::vector<std::string>& left,
                                      const std::vector<std::string>& right) {
  if (left.empty() || right.empty()) return left.empty() ? right : left;
  std::set<std::string> common;
  const auto add_covered = [&](const auto& names, const std::set<std::string>& others) {
    for (const std::string& name : names) {
      bool is_covered = others.contains(name);
      for (auto dot = name.find('.'); !is_covered && dot != std::string::npos; dot = name.find('.', dot + 1))
        is_covered = others.contains("*" + name.substr(dot));
      if (is_covered) common.insert(name);
    }
  };
  add_covered(left, {right.begin(), right.end()});
  add_covered(right, {left.begin(), left.end()});
  return {common.begin(), common.end()};
}

std::vector<Prefix> common_addresses(const std::vector<Prefix>& left, const std::vector<Prefix>& right) {
  std::vector<Prefix> common;
  for (auto a = left.begin(), b = right.begin(); a != left.end() && b != right.end();) {
    if (a->covers(*b)) {
      common.push_back(*b++);
    } else if (b->covers(*a)) {
      common.push_back(*a++);
    } else {
      ++(std::pair(!a->is_v4(), *a) < std::pair(!b->is_v4(), *b) ? a : b);
    }
  }
  return common;
}

bool exclude_each_other(const TextTest& a, const TextTest& b) {
  if (a.subject != b.subject || a.name != b.name) return false;
  if (!a.start.starts_with(b.start) && !b.start.starts_with(a.start)) return true;
  return !a.values.empty() && !b.values.empty() &&
         std::ranges::find_first_of(a.values, b.values) == a.values.end();
}

}  // namespace

std::optional<Condition> both(const Condition& left, const Condition& right) {
  if (!left.scheme.empty() && !right.scheme.empty() && left.scheme != right.scheme) return std::nullopt;
  Condition out{.hosts = common_names(left.hosts, right.hosts),
                .methods = common_names(left.methods, right.methods),
                .scheme = left.scheme.empty() ? right.scheme : left.scheme,
                .tests = left.tests,
                .sources = left.sources ? left.sources : right.sources};
  if ((out.hosts.empty() && !left.hosts.empty()) || (out.methods.empty() && !left.methods.empty()))
    return std::nullopt;
  for (const TextTest& test : right.tests) {
    if (std::ranges::any_of(left.tests,
                            [&](const TextTest& other) { return exclude_each_other(test, other); }))
      return std::nullopt;
    if (std::ranges::count(left.tests, test) == 0) out.tests.push_back(test);
  }
  if (left.sources && right.sources && left.sources != right.sources) {
    out.sources =
        std::make_shared<const std::vector<Prefix>>(common_addresses(*left.sources, *right.sources));
    if (out.sources->empty()) return std::nullopt;
  }
  return out;
}

bool Condition::fits_a_match() const {
  std::set<std::pair<TextTest::Subject, std::string>> seen;
  return std::ranges::all_of(tests, [&](const TextTest& test) {
    return test.subject == TextTest::Subject::header || seen.emplace(test.subject, test.name).second;
  });
}

std::string Condition::to_yaml() const {
  std::vector<std::string> fields;
  std::vector<std::string> headers;
  std::vector<std::string> query;
  if (!hosts.empty()) fields.push_back("hosts: " + yaml_list(hosts));
  if (!scheme.empty()) fields.push_back("scheme: " + scheme);
  if (!methods.empty()) fields.push_back("methods: " + yaml_list(methods));
  for (const TextTest& test : tests) {
    if (test.subject == TextTest::Subject::path) {
      fields.push_back("path_regex: " + yaml_scalar(test.regex));
    } else if (test.subject == TextTest::Subject::header) {
      headers.push_back(yaml_map({"name: " + yaml_scalar(test.name), "regex: " + yaml_scalar(test.regex)}));
    } else {
      query.push_back(yaml_scalar(test.name) + ": " + yaml_list(test.values));
    }
  }
  if (!headers.empty()) fields.push_back("headers: " + yaml_sequence(headers));
  if (!query.empty()) fields.push_back("query: " + yaml_map(query));
  if (sources) fields.push_back("sources: " + addresses_to_yaml(*sources));
  return yaml_map(fields);
}

std::string addresses_to_yaml(const std::vector<Prefix>& prefixes) {
  std::vector<std::string> texts(prefixes.size());
  std::ranges::transform(prefixes, texts.begin(), &Prefix::to_string);
  return yaml_list(texts);
}

}  // namespace rlbpf::nginx
