#include "limiter/multipart.hpp"

#include <absl/strings/escaping.h>
#include <absl/strings/str_replace.h>

#include <algorithm>
#include <string>
#include <vector>

#include "limiter/body_content.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kLongestBoundary = 200;
constexpr std::size_t kMostPartNames = 16;
constexpr std::size_t kNowhere = std::string_view::npos;

// The value that `text` starts with. PHP takes single quotes too.
std::string parameter_value(std::string_view text) {
  text = trim(text);
  const char quote = text.starts_with('"') || text.starts_with('\'') ? text.front() : '\0';
  std::string value;
  for (std::size_t i = quote != 0 ? 1 : 0; i < text.size(); ++i) {
    if (text[i] == '\\' && i + 1 < text.size()) {
      ++i;
    } else if (quote != 0 ? text[i] == quote
                          : is_space(text[i]) || std::string_view(";,\"").contains(text[i])) {
      break;
    }
    value += text[i];
  }
  return value;
}

// Adds whatever looks like a name in a part's head, which is in small letters. False if one cannot be read.
bool collect_part_names(std::string_view head, std::vector<std::string>& names) {
  for (std::size_t at = 0; (at = head.find("name", at)) != kNowhere; at += 4) {
    if (at > 0 && is_alphanumeric(head[at - 1])) continue;
    std::string_view rest = trim(head.substr(at + 4));
    if (rest.starts_with("*=")) {  // RFC 2231: charset'language'name
      const std::string whole = parameter_value(rest.substr(2));
      std::string_view name = whole;
      if (name.contains('\'') && !is_plain_charset(take_until(name, '\''))) return false;
      append_percent_decoded(names.emplace_back(), name.substr(name.find('\'') + 1));
    } else if (rest.starts_with('=')) {
      names.push_back(parameter_value(rest.substr(1)));
      if (names.back().contains("=?")) return false;  // RFC 2047
    } else if (rest.starts_with('*')) {               // in pieces
      return false;
    }
    if (names.size() > kMostPartNames) return false;
  }
  return true;
}

// Nothing if the head has that header twice.
std::optional<std::string_view> part_header(std::string_view head, std::string_view name) {
  const std::size_t at = head.find(name);
  if (at == kNowhere) return "";
  if (head.find(name, at + 1) != kNowhere) return std::nullopt;
  head.remove_prefix(at);
  take_until(head, ':');
  head = trim(head);
  return trim(take_until(head, '\n'));
}

std::string without_quoted_printable(std::string_view text) {
  std::string plain;
  while (text.contains('=')) {
    plain += take_until(text, '=');
    const std::size_t end = text.find_first_not_of(" \t\r");
    if (end == kNowhere || text[end] == '\n') {
      text.remove_prefix(end == kNowhere ? text.size() : end + 1);
      continue;
    }
    std::string byte;
    append_percent_decoded(byte, "%" + std::string(text.substr(0, 2)));
    const bool is_escape = byte.size() == 1;
    plain += is_escape ? byte : "=";
    text.remove_prefix(is_escape ? 2 : 0);
  }
  return plain.append(text);
}

// Go undoes quoted-printable and Django base64. Others leave both as they are.
bool visit_part_value(std::string_view head, std::string_view value, FieldValue::Reading reading,
                      VisitField visit) {
  const std::optional<std::string_view> coding = part_header(head, "content-transfer-encoding");
  if (!coding || !has_known_charsets(head, false)) return false;
  visit({value, reading});
  std::string decoded;
  if (coding == "quoted-printable") {
    decoded = without_quoted_printable(value);
  } else if (coding == "base64") {
    if (!absl::Base64Unescape({value.data(), value.size()}, &decoded)) return false;
  } else {
    return coding->empty() || coding == "binary" || coding == "8bit" || coding == "7bit";
  }
  visit({decoded, FieldValue::Reading::other_decoding});
  return true;
}

// `value` runs up to the next boundary, or to the body's end.
bool read_part(std::string_view sent_head, std::string_view value, bool is_last, std::string_view name,
               VisitField visit) {
  const std::string head = lowered(sent_head);
  std::vector<std::string> names;
  // PHP joins a line with no colon to the one before it.
  if (!collect_part_names(head, names) ||
      !collect_part_names(absl::StrReplaceAll(head, {{"\r", ""}, {"\n", ""}}), names))
    return false;
  // Rack names a part by this if nothing else does.
  const std::optional<std::string_view> id = part_header(head, "content-id");
  if (!id) return false;
  names.emplace_back(*id);

  // Tomcat reads the other parts in the charset that this one names.
  if (std::ranges::count(names, "_charset_") > 0 && !is_plain_charset(trim(value))) return false;
  if (std::ranges::none_of(names, [&](const std::string& each) { return is_taken_for(each, name); }))
    return true;
  // Only some parsers see a boundary within a line.
  if (!is_last && !value.empty() && !value.ends_with('\n')) return false;
  if (value.ends_with('\n')) value.remove_suffix(value.ends_with("\r\n") ? 2 : 1);
  const bool is_usual =
      names.front() == lowered(name) && sent_head.contains(name) && !head.contains("filename");
  return visit_part_value(head, value,
                          is_usual ? FieldValue::Reading::usual : FieldValue::Reading::other_name, visit);
}

// Just past the first empty line.
std::size_t end_of_part_head(std::string_view text) {
  for (std::size_t at = 0; (at = text.find('\n', at)) != kNowhere;) {
    const std::string_view rest = text.substr(++at);
    if (rest.starts_with('\n')) return at + 1;
    if (rest.starts_with("\r\n")) return at + 2;
  }
  return kNowhere;
}

}  // namespace

std::optional<std::string_view> boundary_in(std::string_view content_type) {
  std::optional<std::string_view> boundary;
  while (!content_type.empty()) {
    std::string_view value = trim(take_until(content_type, ';'));
    // PHP takes the first mention of the word, wherever it is.
    if (!lowered(value).contains("boundary")) continue;
    if (boundary || !equals_ignoring_case(trim(take_until(value, '=')), "boundary")) return std::nullopt;
    value = trim(value);
    if (value.size() >= 2 && value.starts_with('"') && value.ends_with('"'))
      value = value.substr(1, value.size() - 2);
    if (value.find_first_of("\"\\") != kNowhere || value.contains("=?") ||
        lowered(value).contains("boundary="))
      return std::nullopt;
    // Some stop at these. What precedes them is found wherever the whole is.
    boundary = value.substr(0, value.find_first_of(", \t"));
  }
  return boundary && !boundary->empty() && boundary->size() <= kLongestBoundary ? boundary : std::nullopt;
}

bool for_each_part(std::string_view body, std::string_view boundary, std::string_view name,
                   VisitField visit) {
  const std::string delimiter = "--" + std::string(boundary);
  const bool has_strict_heads = body.contains("\r\n\r\n");
  // Some parsers read on past the closing boundary, so this one does.
  for (std::size_t next = body.find(delimiter); next != kNowhere;) {
    body.remove_prefix(next + delimiter.size());
    const std::size_t head_size = end_of_part_head(body);
    if (head_size == kNowhere) break;
    const std::string_view head = body.substr(0, head_size);
    // Only some take a bare line feed for a line's end.
    if (has_strict_heads && !head.ends_with("\r\n\r\n")) return false;
    body.remove_prefix(head_size);
    next = body.find(delimiter);
    if (!read_part(head, body.substr(0, next), next == kNowhere, name, visit)) return false;
  }
  return true;
}

}  // namespace rlbpf
