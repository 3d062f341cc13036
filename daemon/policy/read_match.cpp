#include <algorithm>

#include "base/text.hpp"
#include "policy/match_warnings.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

Result<std::string> parse_country(std::string_view text) {
  std::string code = uppered(trim(text));
  if (code.size() == 2 && std::ranges::all_of(code, [](char c) { return c >= 'A' && c <= 'Z'; })) return code;
  return fail("'{}' is not a country's code of two letters, such as DE", printable(text));
}

Result<std::uint32_t> parse_asn(std::string_view text) {
  text = trim(text);
  const auto number = parse_number<std::uint32_t>(text.substr(starts_with_ignoring_case(text, "AS") ? 2 : 0));
  if (number) return *number;
  return fail("'{}' is not the number of an autonomous system, such as 13335 or AS13335", printable(text));
}

std::vector<FieldTest> read_field_tests(const Value& match, std::string_view field) {
  std::vector<FieldTest> tests;
  if (!match.has(field)) return tests;
  if (match[field].is_map()) {
    for (const auto& [name, values] : match[field].entries()) {
      FieldTest& test = tests.emplace_back(FieldTest{.name = name.text().value_or("")});
      if (test.name.empty()) name.error("needs a name");
      for (const Value& item : values.some_items()) {
        test.values.push_back(item.text().value_or(""));
        warn_of_foreign_value(item, test.values.back());
      }
    }
  }
  if (tests.empty())
    match[field].error("needs names with a value or a list each, such as {plan: [pro, team]}");
  return tests;
}

void read_client_filters(const Value& match, RouteMatch& out) {
  if (match.has("sources")) {
    std::vector<Prefix> sources = match["sources"].prefixes();
    if (sources.empty())
      match["sources"].error("has no address; list one, or leave the field out to match all");
    out.sources = std::make_shared<const PrefixSet>(std::move(sources));
  }
  for (const Value& item : match["countries"].some_items()) {
    if (auto code = item.parsed(parse_country))
      warn_of_foreign_country(item, out.countries.emplace_back(std::move(*code)));
  }
  for (const Value& item : match["asns"].some_items()) {
    if (const auto number = item.parsed(parse_asn)) out.asns.push_back(*number);
  }
}

}  // namespace

RouteMatch read_match(const Value& match) {
  match.allow_fields({"hosts", "methods", "headers", "content_type", "path", "path_prefix", "path_regex",
                      "scheme", "query", "claims", "sources", "countries", "asns", "domain"});
  if (match.has("domain"))
    match["domain"].error("belongs in a route's match; a site's name belongs in hosts");
  RouteMatch out{.hosts = read_hosts(match["hosts"])};
  out.is_https = match["scheme"].choice<bool>({"http", "https"});
  read_request_filters(match, &Value::some_items, out);
  out.query = read_field_tests(match, "query");
  out.claims = read_field_tests(match, "claims");
  read_client_filters(match, out);
  if (match["path"] && (match["path_prefix"] || match["path_regex"]))
    match.error("use only one of path, path_prefix and path_regex, or the last two together");
  for (const Value& item : match["path"].some_items()) {
    out.path_kind = RouteMatch::PathKind::pattern;
    out.paths.push_back(read_path(item, out.path_kind));
  }
  for (const Value& item : match["path_prefix"].some_items()) {
    out.path_kind = RouteMatch::PathKind::prefix;
    out.paths.push_back(read_path(item, out.path_kind));
  }
  if (match.has("path_regex")) {
    if (out.paths.empty()) out.path_kind = RouteMatch::PathKind::regex;
    out.path_regex = read_path_regex(match["path_regex"].required());
  }
  return out;
}

}  // namespace rlbpf
