#include "nginx/regex.hpp"

#include <re2/re2.h>

#include <algorithm>

#include "base/text.hpp"

namespace rlbpf::nginx {
namespace {

constexpr std::string_view kRegexOperators = "\\^$.|?*+()[]{}";

struct Respelled {
  std::string text;
  bool has_outer_choice = false;  // a | outside all groups
};

// Drops the names of groups, which older versions of RE2 spell in only one way.
Respelled respell(std::string_view rest) {
  static const RE2 kGroupName(R"(\(\?(?:P?<\w+>|'\w+'))");
  static const RE2 kClass(R"((?s)\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\])", RE2::Latin1);
  Respelled out;
  int depth = 0;
  while (!rest.empty()) {
    const char first = rest.front();
    depth += int{first == '('} - int{first == ')'};
    out.has_outer_choice |= first == '|' && depth == 0;
    re2::StringPiece after(rest.data(), rest.size());
    const bool is_name = first == '(' && RE2::Consume(&after, kGroupName);
    if (!is_name && !(first == '[' && RE2::Consume(&after, kClass)))
      after.remove_prefix(std::min<std::size_t>(first == '\\' ? 2 : 1, rest.size()));
    const std::string_view token = rest.substr(0, rest.size() - after.size());
    out.text += is_name ? "(?:" : token == "\\Z" ? "$" : token;
    rest.remove_prefix(token.size());
  }
  return out;
}

// Takes the characters that stand for themselves, each exactly once.
std::string take_literal(std::string_view& rest) {
  std::string literal;
  while (!rest.empty() && static_cast<unsigned char>(rest.front()) < 0x80) {
    const bool is_escape = rest.size() > 1 && rest[0] == '\\' && !is_alphanumeric(rest[1]);
    if (!is_escape && kRegexOperators.contains(rest.front())) break;
    const std::size_t size = is_escape ? 2 : 1;
    if (rest.size() > size && std::string_view("?*{").contains(rest[size])) break;
    literal += rest[size - 1];
    rest.remove_prefix(size);
  }
  return literal;
}

}  // namespace

Result<Regex> Regex::from_pcre(std::string_view pcre, bool ignores_case) {
  constexpr std::size_t kLongest = 16384;
  if (pcre.size() > kLongest) return fail("the expression is longer than {} bytes", kLongest);
  const Respelled respelled = respell(pcre);
  const std::string text = (ignores_case ? "(?i)" : "") + respelled.text;
  RE2::Options options;
  options.set_log_errors(false);
  Regex regex;
  regex.compiled_ = std::make_shared<const RE2>(text, options);
  if (!regex.compiled_->ok()) return fail("RE2 cannot read the expression ({})", regex.compiled_->error());
  if (text.starts_with('^') && !respelled.has_outer_choice) {
    std::string_view rest = std::string_view(text).substr(1);
    regex.start_ = take_literal(rest);
    regex.is_prefix_ = rest.empty();
  }
  return regex;
}

const std::string& Regex::text() const { return compiled_->pattern(); }

bool Regex::matches(std::string_view subject) const {
  return RE2::PartialMatch(re2::StringPiece(subject.data(), subject.size()), *compiled_);
}

std::string escape_regex(std::string_view text) {
  std::string escaped;
  for (const char c : text) {
    if (kRegexOperators.contains(c)) escaped += '\\';
    escaped += c;
  }
  return escaped;
}

}  // namespace rlbpf::nginx
