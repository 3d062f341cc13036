#include <algorithm>
#include <set>

#include "nginx/branches.hpp"

namespace rlbpf::nginx {
namespace {

// Entries in a row with one value become one expression, up to this size.
constexpr std::size_t kJoinedRegexSize = 2000;

TextTest test_of(const Piece& source, std::string regex) {
  if (source.kind == Piece::Kind::path) return {.regex = std::move(regex)};
  return {TextTest::Subject::header, source.text, std::move(regex)};
}

TextTest cookie_test(const std::string& name, const std::string& value_regex) {
  return {TextTest::Subject::header, "Cookie",
          fmt::format("(?i)(^|; *){}={}", escape_regex(name), value_regex)};
}

}  // namespace

Map::Map(const Directive& map, Notes& notes) : map_(&map) {
  bool has_hostnames = false;
  for (const Directive& entry : map.block) {
    has_hostnames |= entry.name == "hostnames" && entry.arguments.empty();
    if (entry.arguments.empty()) continue;
    const std::string& value = entry.arguments.front();
    std::string key = entry.name;
    if (key == "default") {
      fallback_ = value;
    } else if (key.starts_with('~')) {
      const bool ignores_case = key.starts_with("~*");
      if (auto regex = Regex::from_pcre(key.substr(ignores_case ? 2 : 1), ignores_case)) {
        patterns_.emplace_back(std::move(*regex), value);
      } else {
        notes.add(entry, "this entry of the map is left out: " + regex.error());
      }
    } else if (has_hostnames && key.ends_with(".*")) {
      notes.add(entry, "this entry of the map is left out: a host cannot end in a wildcard");
    } else if (has_hostnames && key.starts_with("*.")) {
      wildcards_.emplace_back(lowered(key), value);
    } else {
      if (has_hostnames && key.starts_with('.')) wildcards_.emplace_back("*" + lowered(key), value);
      if (key.starts_with('\\') || (has_hostnames && key.starts_with('.'))) key.erase(0, 1);
      exact_.try_emplace(lowered(key), key, value);
    }
  }
  std::ranges::stable_sort(wildcards_, std::greater(), [](const auto& entry) { return entry.first.size(); });
}

const std::string& Map::look_up(const std::string& source) const {
  const std::string lower = lowered(source);
  if (const auto found = exact_.find(lower); found != exact_.end()) return found->second.second;
  for (const auto& [wildcard, value] : wildcards_) {
    if (lower.ends_with(wildcard.substr(1))) return value;
  }
  for (const auto& [regex, value] : patterns_) {
    if (!source.empty() && regex.matches(source)) return value;
  }
  return fallback_;
}

// Expressions are tried on the usual methods.
std::vector<Branch> Map::branches_by_method() const {
  std::set<std::string> methods{"GET",      "HEAD",    "POST",  "PUT",   "DELETE",
                                "PATCH",    "OPTIONS", "TRACE", "MKCOL", "PROPPATCH",
                                "PROPFIND", "COPY",    "MOVE",  "LOCK",  "UNLOCK"};
  for (const auto& [key, entry] : exact_) {
    if (is_token(key)) methods.insert(uppered(key));
  }
  const std::string& for_others = look_up("UNUSUAL");
  std::map<std::string, std::vector<std::string>> by_value;
  for (const std::string& method : methods) {
    if (const std::string& value = look_up(method); value != for_others) by_value[value].push_back(method);
  }
  std::vector<Branch> out;
  out.reserve(by_value.size() + 1);
  for (auto& [value, names] : by_value) out.push_back({{.methods = std::move(names)}, value});
  out.push_back({{}, for_others});
  return out;
}

void Map::add_exact(const Piece& source, const std::vector<std::string>& texts, const std::string& value,
                    std::vector<Branch>& out) {
  if (source.kind == Piece::Kind::host) {
    Condition& condition = out.emplace_back(Branch{{}, value}).condition;
    for (const std::string& text : texts) condition.hosts.push_back(lowered(text));
  } else if (source.kind == Piece::Kind::query) {
    out.push_back({{.tests = {{TextTest::Subject::query, source.text, {}, texts}}}, value});
  } else if (source.kind == Piece::Kind::ip) {
    std::vector<Prefix> sources;
    for (const std::string& text : texts) {
      if (const auto address = Address::parse(text)) sources.push_back(Prefix::single(*address));
    }
    std::ranges::sort(sources, {}, [](const Prefix& prefix) { return std::pair(!prefix.is_v4(), prefix); });
    if (!sources.empty())
      out.push_back({{.sources = std::make_shared<const std::vector<Prefix>>(std::move(sources))}, value});
  } else {
    for (auto text = texts.begin(); text != texts.end();) {
      std::string choice;
      std::vector<std::string> values;
      for (; text != texts.end() && choice.size() < kJoinedRegexSize; ++text) {
        choice += (values.empty() ? "" : "|") + escape_regex(*text);
        values.push_back(lowered(*text));
      }
      if (values.size() > 1) choice = fmt::format("({})", choice);
      TextTest test = test_of(source, "(?i)^" + choice + "$");
      test.values = std::move(values);
      if (source.kind == Piece::Kind::cookie) test = cookie_test(source.text, choice + "(;|$)");
      out.push_back({{.tests = {std::move(test)}}, value});
    }
  }
}

void Map::add_patterns(const Piece& source, std::vector<Branch>& out) const {
  bool last_can_join = false;
  bool last_ignores_case = false;
  for (const auto& [regex, value] : patterns_) {
    const bool ignores_case = regex.text().starts_with("(?i)");
    const std::string bare = regex.text().substr(ignores_case ? 4 : 0);
    // nginx tries no expression on an empty source.
    const bool needs_guard = source.kind == Piece::Kind::header && regex.matches("");
    const bool can_join = !needs_guard && !bare.contains("(?") && !bare.contains("\\Q");
    if (can_join && last_can_join && last_ignores_case == ignores_case && out.back().value == value &&
        out.back().condition.tests[0].regex.size() < kJoinedRegexSize) {
      TextTest& test = out.back().condition.tests[0];
      test.regex += "|" + bare;
      test.start.erase(std::ranges::mismatch(test.start, regex.start()).in1, test.start.end());
      continue;
    }
    std::vector tests{test_of(source, regex.text())};
    tests[0].start = regex.start();
    if (needs_guard) tests.push_back(TextTest::has_header(source.text));
    out.push_back({{.tests = std::move(tests)}, value});
    last_can_join = can_join;
    last_ignores_case = ignores_case;
  }
}

Result<std::vector<Branch>> Map::branches(const Piece& source, Notes& notes) const {
  using Kind = Piece::Kind;
  if (source.kind == Kind::method) return branches_by_method();
  const std::string& if_empty = source.may_be_empty() ? look_up("") : fallback_;
  if (source.kind == Kind::server_name || (!wildcards_.empty() && source.kind != Kind::host) ||
      (!patterns_.empty() && source.kind != Kind::path && source.kind != Kind::header) ||
      (source.kind == Kind::query && if_empty != fallback_))
    return fail("a policy cannot test {} as the map at {} does", first_argument(*map_), place_of(*map_));
  if (source.kind == Kind::query)
    notes.add(*map_, "nginx compares the parameter undecoded and in any case, and rlbpf decoded and exactly");

  std::map<std::string, std::vector<std::string>> by_value;
  for (const auto& [key, entry] : exact_) {
    const auto& [text, value] = entry;
    if (!key.empty() && (value != fallback_ || !patterns_.empty() || !wildcards_.empty()))
      by_value[value].push_back(text);
  }
  std::vector<Branch> out;
  for (const auto& [value, texts] : by_value) add_exact(source, texts, value, out);
  for (const auto& [wildcard, value] : wildcards_) out.push_back({{.hosts = {wildcard}}, value});
  add_patterns(source, out);
  if (if_empty != fallback_) {
    const bool is_cookie = source.kind == Kind::cookie;
    out.push_back(
        {{.tests = {is_cookie ? cookie_test(source.text, "[^;]") : TextTest::has_header(source.text)}},
         fallback_});
  }
  out.push_back({{}, if_empty});
  return out;
}

}  // namespace rlbpf::nginx
