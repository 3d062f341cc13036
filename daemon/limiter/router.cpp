#include "limiter/router.hpp"

#include <re2/re2.h>

#include <algorithm>
#include <map>
#include <utility>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "policy/jwt.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

using PathKind = RouteMatch::PathKind;

bool regex_matches(const RE2& regex, std::string_view text) {
  // A broken sequence must not slip past ".*".
  if (!is_ascii(text)) return RE2::PartialMatch(with_bad_bytes_replaced(text), regex);
  return RE2::PartialMatch(re2::StringPiece(text.data(), text.size()), regex);
}

bool value_passes(const HeaderTest& test, std::string_view value) {
  switch (test.kind) {
    case HeaderTest::Kind::exact: return value == test.value;
    case HeaderTest::Kind::contains: return value.contains(test.value);
    case HeaderTest::Kind::regex: return regex_matches(*test.regex, value);
    default: return true;
  }
}

// Any line of a repeated header counts, so that adding one cannot dodge a route. An exemption needs them all.
template <typename Test>
bool lines_pass(const Request& request, std::string_view name, Repeats repeats, Test test) {
  bool has_passed = false;
  for (const Header& header : request.headers) {
    if (!header.is(name)) continue;
    has_passed = test(header.value);
    if (has_passed != (repeats == Repeats::every_value_and_line)) break;
  }
  return has_passed;
}

template <typename Item, typename Wanted>
bool is_listed(const std::vector<Item>& list, const Wanted& wanted) {
  return std::find(list.begin(), list.end(), wanted) != list.end();
}

bool parameter_passes(const FieldTest& test, const MatchContext& context) {
  const ParameterValues& sent = context.facts.parameter(test.name);
  const auto is_sent = [&](const std::string& value) { return std::ranges::binary_search(sent.all, value); };
  const auto fits = [&](const std::string& value) { return is_listed(test.values, value); };
  if (context.repeats == Repeats::any_value) return std::ranges::any_of(test.values, is_sent);
  if (!sent.first) return false;
  return context.repeats == Repeats::first_value ? fits(*sent.first) : std::ranges::all_of(sent.all, fits);
}

bool claims_pass(const Route& route, const MatchContext& context) {
  const JwtVerifier* jwt = route.jwt ? route.jwt.get() : context.jwt;
  const Claims* claims = jwt != nullptr ? context.facts.claims(*jwt) : nullptr;
  return claims != nullptr && std::ranges::all_of(route.match.claims, [&](const FieldTest& test) {
           return std::ranges::any_of(claims->values_of(test.name), [&](const std::string& value) {
             return is_listed(test.values, value);
           });
         });
}

bool needs_facts(const RouteMatch& match) {
  return match.sources || !match.query.empty() || !match.countries.empty() || !match.asns.empty() ||
         !match.claims.empty();
}

// The cheapest first.
bool facts_match(const Route& route, const MatchContext& context) {
  const RouteMatch& match = route.match;
  RequestFacts& facts = context.facts;
  return (!match.sources || match.sources->contains_client(facts.client())) &&
         std::ranges::all_of(match.query,
                             [&](const FieldTest& test) { return parameter_passes(test, context); }) &&
         (match.countries.empty() || is_listed(match.countries, facts.country())) &&
         (match.asns.empty() || is_listed(match.asns, facts.asn())) &&
         (match.claims.empty() || claims_pass(route, context));
}

bool type_matches(std::string_view pattern, std::string_view type) {
  if (pattern.ends_with("/*"))
    return pattern == "*/*" || starts_with_ignoring_case(type, pattern.substr(0, pattern.size() - 1));
  return equals_ignoring_case(pattern, type);
}

// A path, which is made valid UTF-8 only once however many regexes are tried on it.
class TriedPath {
 public:
  explicit TriedPath(std::string_view path) : text(path) {}

  bool matches(const RE2& regex) {
    if (!std::exchange(is_checked_, true) && !is_ascii(text)) mended_ = with_bad_bytes_replaced(text);
    return RE2::PartialMatch(mended_.empty() ? re2::StringPiece(text.data(), text.size()) : mended_, regex);
  }

  const std::string_view text;

 private:
  bool is_checked_ = false;
  std::string mended_;
};

bool route_path_matches(const RouteMatch& match, TriedPath& tried) {
  if (match.path_kind == PathKind::any) return true;
  const std::string_view path = tried.text;
  const auto fits = [&](std::string_view wanted) {
    if (match.path_kind == PathKind::prefix) return path.starts_with(wanted);
    return match.path_kind == PathKind::literal ? path == wanted : path_matches(wanted, path);
  };
  return (match.path_kind == PathKind::regex || std::ranges::any_of(match.paths, fits)) &&
         (!match.path_regex || tried.matches(*match.path_regex));
}

bool matches_but_for_host(const Route& route, const Request& request, TriedPath& path,
                          const MatchContext& context) {
  const RouteMatch& match = route.match;
  const auto is_method = [&](const std::string& method) {
    return equals_ignoring_case(method, request.method);
  };
  const auto is_listed_type = [&](std::string_view value) {
    return std::ranges::any_of(
        match.content_types, [&](const std::string& type) { return type_matches(type, media_type(value)); });
  };
  const auto passes = [&](const HeaderTest& test) {
    const bool found = lines_pass(request, test.name, context.repeats,
                                  [&](std::string_view value) { return value_passes(test, value); });
    return found != (test.kind == HeaderTest::Kind::absent);
  };
  return match.is_https.value_or(request.is_https) == request.is_https &&
         (match.methods.empty() || std::ranges::any_of(match.methods, is_method)) &&
         (match.content_types.empty() ||
          lines_pass(request, "Content-Type", context.repeats, is_listed_type)) &&
         std::ranges::all_of(match.headers, passes) && route_path_matches(match, path) &&
         (!needs_facts(match) || facts_match(route, context));
}

}  // namespace

bool host_matches(std::string_view pattern, std::string_view host) {
  if (!pattern.starts_with('*')) return pattern == host;
  return pattern == "*" || (host.size() >= pattern.size() && host.ends_with(pattern.substr(1)));
}

bool path_matches(std::string_view pattern, std::string_view path) {
  if (pattern.ends_with('/') != path.ends_with('/')) return false;
  while (!pattern.empty() && !path.empty()) {
    const std::string_view wanted = take_until(pattern, '/');
    const std::string_view segment = take_until(path, '/');
    if (!wanted.starts_with(':') && wanted != segment) return false;
  }
  return pattern.empty() && path.empty();
}

bool request_matches(const Route& route, const Request& request, const MatchContext& context) {
  TriedPath path(request.path);
  return matches_but_for_host(route, request, path, context);
}

Router::Router(std::span<const Route> routes) : routes_(routes) {
  const std::vector<std::string> any_host{"*"};
  std::map<std::string_view, std::vector<PathTrees::Entry>> by_pattern{{"*", {}}};
  for (std::uint32_t index = 0; index < routes.size(); ++index) {
    const RouteMatch& match = routes[index].match;
    if (!match.domains.empty()) continue;
    const bool is_proved = !match.is_https && match.methods.empty() && match.content_types.empty() &&
                           match.headers.empty() && !match.path_regex && !needs_facts(match) &&
                           (match.path_kind == PathKind::any || match.path_kind == PathKind::prefix);
    const std::uint32_t entry = 2 * index + (is_proved ? 1 : 0);
    for (const std::string& host : match.hosts.empty() ? any_host : match.hosts) {
      std::vector<PathTrees::Entry>& entries = by_pattern[host];
      if (match.paths.empty()) entries.push_back({{}, entry});
      for (const std::string_view path : match.paths) {
        entries.push_back(
            {match.path_kind == PathKind::pattern ? path.substr(0, path.find("/:")) : path, entry});
      }
    }
  }
  for (const auto& [pattern, entries] : by_pattern)
    names_.insert(names_.end(), pattern.begin(), pattern.end());
  const char* next_name = names_.data();
  for (auto& [pattern, entries] : by_pattern) {
    const absl::string_view name(std::exchange(next_name, next_name + pattern.size()), pattern.size());
    (pattern == "*"             ? any_host_
     : pattern.starts_with('*') ? by_suffix_[name.substr(1)]
                                : by_host_[name]) = trees_.add(std::move(entries));
  }
}

const Route* Router::find(const Request& request, const MatchContext& context, const Route* after) const {
  const std::size_t least = after == nullptr ? 0 : after - routes_.data() + 1;
  std::size_t first = routes_.size();
  TriedPath path(request.path);
  for_entries(request.host, request.path, [&](std::uint32_t entry) {
    const std::size_t route = entry >> 1;
    if (route < first && route >= least &&
        (entry % 2 == 1 || matches_but_for_host(routes_[route], request, path, context)))
      first = route;
    return route < first;
  });
  return first < routes_.size() ? &routes_[first] : nullptr;
}

}  // namespace rlbpf
