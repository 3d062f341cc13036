#include "limiter/field_readings.hpp"

#include <re2/re2.h>

#include <algorithm>
#include <vector>

#include "limiter/path_syntax.hpp"

namespace rlbpf {
namespace {

using FieldReading = FieldValue::Reading;

std::string percent_decoded(std::string_view text) {
  std::string decoded;
  append_percent_decoded(decoded, text);
  return decoded;
}

std::string form_decoded(std::string_view text) {
  std::string spaced(text);
  std::ranges::replace(spaced, '+', ' ');
  return percent_decoded(spaced);
}

// ASP.NET ignores case, and PHP puts "_" for a dot, a space or a bracket.
char name_letter(char letter) {
  return letter == '.' || letter == ' ' || letter == '[' ? '_' : to_lower(letter);
}

// PHP also skips leading spaces and "?", and stops at a NUL. It, Rack and Express read "name[]" and "name[0]"
// as a list of that name, and the last two take "[name]" for "name".
bool is_respelling_of(std::string_view sent, std::string_view name) {
  sent = sent.substr(0, sent.find('\0'));
  sent.remove_prefix(std::min(sent.find_first_not_of(" ?[]"), sent.size()));
  const std::string_view rest = sent.substr(std::min(name.size(), sent.size()));
  return std::ranges::equal(sent.substr(0, name.size()), name, {}, name_letter, name_letter) &&
         rest.find_first_not_of("[]0123456789") == std::string_view::npos &&
         (rest.empty() || !is_digit(rest.front()));
}

// "user[email]" is "user.email" to ASP.NET, "[user]email" to Rack and "user[email]x" to PHP.
bool is_nested_as(std::string_view sent, std::string_view name) {
  const std::vector<std::string_view> wanted = split_any(name, "[].");
  const std::vector<std::string_view> steps = split_any(trim(sent), "[].");
  return steps.size() >= wanted.size() &&
         std::equal(wanted.begin(), wanted.end(), steps.begin(), is_same_cgi_name);
}

std::optional<FieldReading> reading_of_name(std::string_view sent, std::string_view name) {
  if (sent.size() < name.size() && !name.ends_with(']')) return std::nullopt;
  std::string decoded;
  if (std::ranges::any_of(sent, [](char c) { return c == '%' || c == '+'; }))
    sent = decoded = form_decoded(sent);
  if (sent == name) return FieldReading::usual;
  return is_taken_for(sent, name) ? std::optional(FieldReading::other_name) : std::nullopt;
}

// Node and Python also strip the white space of Unicode and of Latin-1.
std::string_view trim_blanks(std::string_view text) {
  static const RE2 kPadded = [] {
    const std::string blanks =
        R"((?:[\x00-\x20]|\xc2?[\x85\xa0]|\xe2\x80[\x80-\x8a\xa8\xa9\xaf]|\xe2\x81\x9f|\xe3\x80\x80|\xe1\x9a\x80)*)";
    return RE2(blanks + "([ -~]*?)" + blanks, RE2::Latin1);
  }();
  const auto is_visible = [](char c) { return c > ' ' && c <= '~'; };
  re2::StringPiece inner;
  if (text.empty() || (is_visible(text.front()) && is_visible(text.back())) ||
      !RE2::FullMatch({text.data(), text.size()}, kPadded, &inner))
    return text;
  return {inner.data(), inner.size()};
}

std::string_view unquoted(std::string_view text) {
  const bool is_quoted = text.size() >= 2 && text.front() == '"' && text.back() == '"';
  return is_quoted ? text.substr(1, text.size() - 2) : text;
}

// Python's and Java's servers read "\141" and "\a" in a quoted cookie as "a".
std::string unescaped(std::string_view text) {
  std::string plain;
  while (text.contains('\\')) {
    plain += take_until(text, '\\');
    const std::string_view digits = text.substr(0, 3);
    unsigned char byte = 0;
    const auto [end, error] = std::from_chars(digits.begin(), digits.end(), byte, 8);
    const bool is_octal = error == std::errc() && end - digits.begin() == 3;
    plain += is_octal ? std::string(1, static_cast<char>(byte)) : std::string(text.substr(0, 1));
    text.remove_prefix(is_octal ? 3 : std::min<std::size_t>(1, text.size()));
  }
  return plain.append(text);
}

void visit_cookie(std::string_view value, FieldReading reading, VisitField visit) {
  const std::string usual = percent_decoded(unquoted(value));
  visit({usual, reading});
  value = unquoted(trim_blanks(value));
  // Tomcat needs no closing quote.
  std::string other = percent_decoded(unescaped(value.substr(value.starts_with('"') ? 1 : 0)));
  // Rack reads "+" as a space. This way round, a value in base64 stays as it is.
  std::ranges::replace(other, ' ', '+');
  if (other != usual) visit({other, FieldReading::other_decoding});
}

}  // namespace

bool is_taken_for(std::string_view sent, std::string_view name) {
  return is_respelling_of(sent, name) || (name.ends_with(']') && is_nested_as(sent, name));
}

void for_each_parameter(std::string_view query, std::string_view name, VisitField visit) {
  while (!query.empty()) {
    const std::string_view pair = take_until(query, '&');
    std::string_view value = pair;
    const auto reading = reading_of_name(take_until(value, '='), name);
    if (reading) visit({form_decoded(value), *reading});
    value = query.empty() ? without_final_blanks(pair) : pair;
    if (value.size() < pair.size() && reading_of_name(take_until(value, '='), name))
      visit({form_decoded(value), reading ? FieldReading::other_decoding : FieldReading::other_name});
    // Rack 2, and older Python and Go, also part parameters at ";".
    for (std::string_view rest = pair.contains(';') ? pair : ""; !rest.empty();) {
      const bool is_first = rest.data() == pair.data();
      value = take_until(rest, ';');
      if (reading_of_name(take_until(value, '='), name))
        visit({form_decoded(value), is_first ? FieldReading::other_decoding : FieldReading::other_name});
    }
  }
}

void for_each_cookie(std::string_view line, std::string_view name, VisitField visit) {
  while (!line.empty()) {
    std::string_view value = take_until(line, ';');
    const std::string_view sent_name = trim(take_until(value, '='));
    if (sent_name == name) {
      visit_cookie(trim(value), FieldReading::usual, visit);
    } else if (reading_of_name(trim_blanks(sent_name), name)) {
      visit_cookie(trim(value), FieldReading::other_name, visit);
    }
  }
}

}  // namespace rlbpf
