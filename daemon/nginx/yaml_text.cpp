#include "nginx/yaml_text.hpp"

#include <absl/strings/str_replace.h>
#include <fmt/format.h>

#include <algorithm>

#include "base/text.hpp"

namespace rlbpf::nginx {

std::string yaml_scalar(std::string_view text) {
  const auto is_plain = [](char c) { return is_alphanumeric(c) || std::string_view("/_.-:").contains(c); };
  if (!text.empty() && std::ranges::all_of(text, is_plain) && !text.ends_with(':') &&
      (is_alphanumeric(text.front()) || text.front() == '/') && !equals_ignoring_case(text, "null"))
    return std::string(text);

  const auto is_control = [](unsigned char c) { return c < ' ' || c == 0x7f; };
  const std::string literal = absl::StrReplaceAll(std::string(text), {{"${", "$${"}});
  if (std::ranges::none_of(literal, is_control))
    return "'" + absl::StrReplaceAll(literal, {{"'", "''"}}) + "'";
  std::string quoted = "\"";
  for (const char c : literal) {
    if (c == '"' || c == '\\') quoted += '\\';
    quoted += c == '\n' ? "\\n" : is_control(c) ? fmt::format("\\x{:02x}", int{c}) : std::string(1, c);
  }
  return quoted + '"';
}

std::string yaml_sequence(const std::vector<std::string>& items) {
  constexpr std::size_t kWidth = 90;
  std::string out = "[";
  std::size_t line_start = 0;
  for (const std::string& item : items) {
    if (&item != items.data()) {
      const bool is_full = out.size() - line_start + item.size() > kWidth;
      out += is_full ? ",\n        " : ", ";
      if (is_full) line_start = out.size();
    }
    out += item;
  }
  return out + "]";
}

std::string yaml_list(const std::vector<std::string>& texts) {
  std::vector<std::string> items(texts.size());
  std::ranges::transform(texts, items.begin(), yaml_scalar);
  return yaml_sequence(items);
}

std::string yaml_map(const std::vector<std::string>& fields) { return "{" + join(fields, ", ") + "}"; }

}  // namespace rlbpf::nginx
