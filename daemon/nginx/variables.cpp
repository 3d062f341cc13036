#include "nginx/variables.hpp"

#include <algorithm>

namespace rlbpf::nginx {
namespace {

// Each map in a chain can multiply the cases, or double the value.
constexpr std::size_t kMostCases = 256;
constexpr std::size_t kMostTests = 16;
constexpr std::size_t kMostPieces = 32;
constexpr std::size_t kLongestText = 4096;
constexpr int kLongestChain = 100;

Cases always(Piece::Kind kind, std::string text = {}) {
  Cases cases(1);
  append_piece(cases[0].value, {kind, std::move(text)});
  return cases;
}

// Adds a case for the requests that meet both conditions, unless there are none or earlier cases take all.
Result<> add_case(Cases& cases, const Condition& outer, const Condition& inner, std::vector<Piece> value) {
  auto condition = both(outer, inner);
  const auto takes_all = [&](const Case& earlier) {
    return earlier.condition.always_holds() || earlier.condition == *condition;
  };
  if (!condition || std::ranges::any_of(cases, takes_all)) return {};
  if (!condition->fits_a_match()) return fail("its maps test the path or a parameter twice over");
  if (cases.size() == kMostCases || condition->tests.size() > kMostTests || value.size() > kMostPieces ||
      std::ranges::any_of(value, [](const Piece& piece) { return piece.text.size() > kLongestText; }))
    return fail("its maps make too many cases, or too long a key");
  cases.push_back({std::move(*condition), std::move(value)});
  return {};
}

// Drops each case whose requests would get the same value from the last.
void drop_needless_cases(Cases& cases) {
  for (std::size_t i = cases.size() - 1; i-- > 0;) {
    const auto here = cases.begin() + static_cast<std::ptrdiff_t>(i);
    const auto differs = [&](const Case& later) {
      return later.value != here->value && both(here->condition, later.condition);
    };
    if (here->value == cases.back().value && std::none_of(here + 1, cases.end(), differs)) cases.erase(here);
  }
}

std::string take_variable_name(std::string_view& rest) {
  if (rest.starts_with('{')) return lowered(take_until(rest, '}').substr(1));
  const auto end = std::ranges::find_if(rest, [](char c) { return !is_alphanumeric(c) && c != '_'; });
  const std::string_view name(rest.begin(), end);
  rest.remove_prefix(name.size());
  return lowered(name);
}

// "x_api_key" is X-Api-Key.
std::string header_name_of(std::string name) {
  std::ranges::replace(name, '_', '-');
  for (std::size_t i = 0; i < name.size(); ++i) {
    if (i == 0 || name[i - 1] == '-') name[i] = uppered(name.substr(i, 1))[0];
  }
  return name;
}

}  // namespace

void append_piece(std::vector<Piece>& value, const Piece& piece) {
  if (piece.kind == Piece::Kind::text && !value.empty() && value.back().kind == Piece::Kind::text) {
    value.back().text += piece.text;
  } else if (piece.kind != Piece::Kind::text || !piece.text.empty()) {
    value.push_back(piece);
  }
}

Variables::Variables(const std::vector<Directive>& http, Notes& notes) : notes_(notes) {
  for (const Directive& directive : http) {
    if ((directive.name == "map" || directive.name == "geo") && !directive.arguments.empty())
      definitions_[lowered(directive.arguments.back())] = &directive;
  }
  find_assignments(http);
}

void Variables::find_assignments(const std::vector<Directive>& block) {
  for (const Directive& directive : block) {
    if (directive.name == "set" || directive.name == "js_set" || directive.name.starts_with("set_by_lua"))
      definitions_[lowered(first_argument(directive))] = &directive;
    if (directive.name != "map" && directive.name != "geo") find_assignments(directive.block);
  }
}

Result<Cases> Variables::evaluate(std::string_view text, const Directive& where) {
  Cases cases(1);
  while (!text.empty()) {
    Result<Cases> next;
    if (text.starts_with('$')) {
      text.remove_prefix(1);
      next = variable(take_variable_name(text), where);
    } else {
      const std::string_view plain = text.substr(0, text.find('$'));
      next = always(Piece::Kind::text, std::string(plain));
      text.remove_prefix(plain.size());
    }
    RLBPF_CHECK(next);
    Cases joined;
    for (const Case& left : cases) {
      for (const Case& right : *next) {
        std::vector<Piece> value = left.value;
        for (const Piece& piece : right.value) append_piece(value, piece);
        RLBPF_CHECK(add_case(joined, left.condition, right.condition, std::move(value)));
      }
    }
    cases = std::move(joined);
  }
  return cases;
}

Result<Cases> Variables::variable(const std::string& name, const Directive& where) {
  const auto definition = definitions_.find("$" + name);
  if (definition == definitions_.end()) return built_in(name, where);
  if (depth_ == kLongestChain) return fail("more than {} maps depend on one another", kLongestChain);
  // The failure stands while the variable is worked out, and so ends a circle.
  const auto [entry, is_new] = known_.try_emplace(name, fail("${} depends on itself", name));
  if (is_new) {
    ++depth_;
    entry->second = defined_by(*definition->second);
    --depth_;
  }
  return entry->second;
}

Result<Cases> Variables::built_in(const std::string& name, const Directive& where) {
  using Kind = Piece::Kind;
  if (name == "binary_remote_addr" || name == "remote_addr") return always(Kind::ip);
  if (name == "server_name") return always(Kind::server_name);
  if (name == "request_method") return always(Kind::method);
  if (name == "http_host") notes_.add(where, "$http_host is taken as $host, which has no port");
  if (name == "host" || name == "http_host") return always(Kind::host);
  if (name == "request_uri")
    notes_.add(where, "$request_uri is taken as $uri, which is decoded and has no query");
  if (name == "uri" || name == "document_uri" || name == "request_uri") return always(Kind::path);
  if (name == "scheme" || name == "https") {
    Cases cases = always(Kind::text, name == "scheme" ? "http" : "");
    cases.insert(cases.begin(), Case{{.scheme = "https"}, {{Kind::text, name == "scheme" ? "https" : "on"}}});
    return cases;
  }
  std::string_view rest = name;
  const std::string_view family = take_until(rest, '_');
  if (is_token(rest)) {
    if (family == "http") return always(Kind::header, header_name_of(std::string(rest)));
    if (family == "cookie") return always(Kind::cookie, std::string(rest));
    if (family == "arg") return always(Kind::query, std::string(rest));
  }
  return fail("a policy has nothing like ${}", name);
}

Result<Cases> Variables::defined_by(const Directive& definition) {
  const bool is_geo = definition.name == "geo";
  if (!is_geo && definition.name != "map")
    return fail("{} comes from {} at {}", first_argument(definition), definition.name, place_of(definition));
  Cases cases;
  if (is_geo) {
    const auto branches = branches_of_geo(definition, notes_);
    RLBPF_CHECK(branches);
    for (const Branch& branch : *branches)
      RLBPF_CHECK(add_case(cases, branch.condition, {}, always(Piece::Kind::text, branch.value)[0].value));
    return cases;
  }

  const auto sources = evaluate(first_argument(definition), definition);
  RLBPF_CHECK(sources);
  const Map map(definition, notes_);
  for (const auto& [condition, source] : *sources) {
    if (source.size() > 1)
      return fail("the map at {} tests several parts of the request as one text", place_of(definition));
    const Piece piece = source.empty() ? Piece() : source[0];
    const auto branches = piece.kind == Piece::Kind::text ? std::vector{Branch{{}, map.look_up(piece.text)}}
                                                          : map.branches(piece, notes_);
    RLBPF_CHECK(branches);
    for (const Branch& branch : *branches) {
      const auto outer = both(condition, branch.condition);
      if (!outer) continue;
      const auto values = evaluate(branch.value, definition);
      RLBPF_CHECK(values);
      for (const Case& inner : *values) RLBPF_CHECK(add_case(cases, *outer, inner.condition, inner.value));
    }
  }
  drop_needless_cases(cases);
  return cases;
}

}  // namespace rlbpf::nginx
