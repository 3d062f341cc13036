#include "nginx/key_rules.hpp"

#include <algorithm>
#include <array>

#include "nginx/yaml_text.hpp"
#include "policy/bounds.hpp"

namespace rlbpf::nginx {
namespace {

constexpr std::size_t kMostRulesOfZone = 16;

// As a policy names them. Constant pieces need no part.
std::vector<std::string> key_parts(const std::vector<Piece>& key) {
  constexpr std::array kNames{"", "ip", "host", "path", "method", "header:", "cookie:", "query:", ""};
  std::vector<std::string> parts;
  for (const Piece& piece : key) {
    const std::string kind = kNames.at(static_cast<std::size_t>(piece.kind));
    if (!kind.empty() && std::ranges::count(parts, kind + piece.text) == 0)
      parts.push_back(kind + piece.text);
  }
  return parts;
}

bool is_ip_and_one_optional(const std::vector<Piece>& key) {
  const std::vector<std::string> parts = key_parts(key);
  return parts.size() == 2 && std::ranges::count(parts, "ip") == 1 &&
         std::ranges::any_of(key, &Piece::may_be_empty);
}

// nginx counts a joined key while any piece is there, and rlbpf only while all are. So the requests that lack
// a header get a case of their own.
void add_cases_by_headers(const Case& whole, std::size_t from, Cases& out) {
  const auto is_header = [](const Piece& piece) { return piece.kind == Piece::Kind::header; };
  const auto header =
      std::find_if(whole.value.begin() + static_cast<std::ptrdiff_t>(from), whole.value.end(), is_header);
  if (header == whole.value.end() || whole.value.size() == 1 ||
      (from == 0 && is_ip_and_one_optional(whole.value)) || std::ranges::count_if(whole.value, is_header) > 3)
    return out.push_back(whole);
  const auto index = header - whole.value.begin();
  if (const auto present = both(whole.condition, {.tests = {TextTest::has_header(header->text)}}))
    add_cases_by_headers({*present, whole.value}, static_cast<std::size_t>(index) + 1, out);
  Case without = whole;
  without.value.erase(without.value.begin() + index);
  add_cases_by_headers(without, static_cast<std::size_t>(index), out);
}

// The idiom of a header as the key, and the address for a request that lacks it.
bool is_header_or_ip(const Cases& cases) {
  if (cases.size() != 2 || cases[0].value.size() != 1 || cases[0].value[0].kind != Piece::Kind::header)
    return false;
  return cases[0].condition == Condition{.tests = {TextTest::has_header(cases[0].value[0].text)}} &&
         cases[1].value == std::vector{Piece{Piece::Kind::ip}};
}

// The rules for the value that `cases[first]` is the first to have. One is enough unless an exception has an
// exception, which `when` and `unless` cannot say.
std::vector<KeyRule> rules_for_value(const Cases& cases, std::size_t first) {
  std::vector<KeyRule> rules{{.key = cases[first].value}};
  std::vector<bool> is_settled(cases.size());  // in the last rule's `when` or `unless`
  for (std::size_t i = first; i < cases.size(); ++i) {
    if (cases[i].value != cases[first].value) continue;
    const auto is_in_the_way = [&](std::size_t earlier) {
      return !is_settled[earlier] && both(cases[earlier].condition, cases[i].condition);
    };
    for (std::size_t earlier = 0; earlier < i; ++earlier) {
      const auto overlaps = [&](const Condition& own) {
        return both(own, cases[earlier].condition).has_value();
      };
      if (!is_in_the_way(earlier) || std::ranges::none_of(rules.back().when, overlaps)) continue;
      rules.push_back({.key = cases[first].value});
      is_settled.assign(cases.size(), false);
      break;
    }
    for (std::size_t earlier = 0; earlier < i; ++earlier) {
      if (!is_in_the_way(earlier)) continue;
      rules.back().unless.push_back(cases[earlier].condition);
      is_settled[earlier] = true;
    }
    rules.back().when.push_back(cases[i].condition);
    is_settled[i] = true;
    if (rules.size() > kMostRulesOfZone) break;
  }
  return rules;
}

// Whether the rule applies only to requests that have `piece`.
bool requires_piece(const KeyRule& rule, const Piece& piece) {
  return piece.kind == Piece::Kind::header && std::ranges::all_of(rule.when, [&](const Condition& condition) {
           return std::ranges::count(condition.tests, TextTest::has_header(piece.text)) > 0;
         });
}

void settle_missing_pieces(KeyRule& rule, const Directive& zone, Notes& notes) {
  const auto may_lack = [&](const Piece& piece) {
    return piece.may_be_empty() && !requires_piece(rule, piece);
  };
  if (rule.key.size() > 1 && std::ranges::any_of(rule.key, may_lack)) {
    rule.falls_back_to_ip = std::ranges::count(rule.key, Piece::Kind::ip, &Piece::kind) > 0;
    if (!is_ip_and_one_optional(rule.key)) {
      notes.add(zone,
                fmt::format("a request that lacks a part of the key is {}, where nginx counts it by the rest",
                            rule.falls_back_to_ip ? "counted by its address" : "not counted"));
    }
  }
  // A limit skips a request without its key in any case.
  for (Condition& condition : rule.when) {
    for (const Piece& piece : rule.key) {
      if (piece.kind == Piece::Kind::header && !rule.falls_back_to_ip)
        std::erase(condition.tests, TextTest::has_header(piece.text));
    }
  }
  if (std::ranges::any_of(rule.when, &Condition::always_holds)) rule.when.clear();
}

// Adds all but the conditions on the address alone, and returns the addresses of those.
std::vector<Prefix> split_conditions(const std::vector<Condition>& conditions,
                                     std::vector<std::string>& others) {
  std::vector<Prefix> addresses;
  for (const Condition& condition : conditions) {
    if (condition.asks_only_address()) {
      addresses.insert(addresses.end(), condition.sources->begin(), condition.sources->end());
    } else {
      others.push_back(condition.to_yaml());
    }
  }
  return addresses;
}

}  // namespace

std::vector<std::string> KeyRule::fields() const {
  std::vector<std::string> fields;
  const std::vector<std::string> parts = key_parts(key);
  if (parts.size() > 1) {
    fields.push_back("key: " + yaml_list(parts));
  } else if (parts.empty() || parts[0] != "ip") {
    fields.push_back("key: " + (parts.empty() ? "global" : yaml_scalar(parts[0])));
  }
  if (falls_back_to_ip) fields.emplace_back("missing_key: ip");
  const auto add = [&](const std::string& name, const std::vector<std::string>& matches) {
    if (!matches.empty())
      fields.push_back(name + (matches.size() == 1 ? ": " : ":\n      - ") + join(matches, "\n      - "));
  };
  std::vector<std::string> matches;
  if (const auto only = split_conditions(when, matches); !only.empty())
    matches.push_back(yaml_map({"sources: " + addresses_to_yaml(only)}));
  add("when", matches);
  matches.clear();
  if (const auto exempt = split_conditions(unless, matches); !exempt.empty())
    fields.push_back("exempt: " + addresses_to_yaml(exempt));
  add("unless", matches);
  return fields;
}

std::string KeyRule::label() const {
  std::vector<std::string> words;
  for (const Piece& piece : key) {
    if (std::ranges::any_of(piece.text, is_alphanumeric)) words.push_back(lowered(piece.text));
  }
  return join(words.empty() ? key_parts(key) : words, "-");
}

Result<std::vector<KeyRule>> key_rules_of(const Cases& key, const Directive& zone, Notes& notes) {
  if (is_header_or_ip(key)) return std::vector{KeyRule{.key = key[0].value, .falls_back_to_ip = true}};
  Cases cases;
  for (const Case& whole : key) add_cases_by_headers(whole, 0, cases);
  std::vector<KeyRule> rules;
  for (std::size_t i = 0; i < cases.size(); ++i) {
    if (cases[i].value.empty() || std::ranges::count(rules, cases[i].value, &KeyRule::key) > 0) continue;
    if (key_parts(cases[i].value).size() > bounds::kKeyParts)
      return fail("its key has more than {} parts", bounds::kKeyParts);
    const std::vector<KeyRule> more = rules_for_value(cases, i);
    if (more.size() > 1)
      notes.add(
          zone,
          "an exception in the key's maps has an exception, so the zone becomes limits that count apart");
    rules.insert(rules.end(), more.begin(), more.end());
    if (rules.size() > kMostRulesOfZone) return fail("its key takes more than {} forms", kMostRulesOfZone);
  }
  for (KeyRule& rule : rules) settle_missing_pieces(rule, zone, notes);
  return rules;
}

}  // namespace rlbpf::nginx
