#include "limiter/credentials.hpp"

#include <absl/strings/escaping.h>

#include <algorithm>

#include "base/text.hpp"
#include "policy/jwt.hpp"

namespace rlbpf {
namespace {

// Where a lenient decoder stops.
enum class Padding {
  ends_text,        // Node
  ends_full_group,  // Python and Ruby
  is_skipped,       // PHP
};

std::string decode_leniently(std::string_view text, Padding padding, std::string_view skipped) {
  std::string digits;
  int pads = 0;
  for (const char c : text) {
    const std::size_t in_group = digits.size() % 4;
    if (c == '=') {
      if (padding == Padding::ends_text) break;
      if (padding == Padding::ends_full_group && in_group >= 2 && in_group + ++pads >= 4) break;
    } else if ((is_alphanumeric(c) || std::string_view("+/-_").contains(c)) && !skipped.contains(c)) {
      digits += c == '-' ? '+' : c == '_' ? '/' : c;
      pads = 0;
    }
  }
  if (digits.size() % 4 == 1) digits.pop_back();
  std::string bytes;
  absl::Base64Unescape(digits, &bytes);
  return bytes;
}

// Each different result of the decoders. Some take the two digits of the other alphabet, and some skip them.
std::vector<std::string> decodings_of(std::string_view text, std::string_view foreign_digits) {
  const std::string_view unpadded = text.substr(0, text.find_last_not_of('=') + 1);
  const bool has_inner_padding = unpadded.contains('=');
  const bool has_foreign = text.contains(foreign_digits[0]) || text.contains(foreign_digits[1]);
  std::vector<std::string> all;
  for (const Padding padding : {Padding::ends_text, Padding::ends_full_group, Padding::is_skipped}) {
    for (const std::string_view skipped : {std::string_view(), foreign_digits}) {
      std::string bytes = decode_leniently(text, padding, skipped);
      if (!bytes.empty() && std::ranges::count(all, bytes) == 0) all.push_back(std::move(bytes));
      if (!has_foreign) break;
    }
    if (!has_inner_padding) break;
  }
  return all;
}

}  // namespace

std::vector<std::string> canonical_basic_credentials(std::string_view text) {
  std::vector<std::string> forms = decodings_of(text, "-_");
  for (std::string& form : forms) form = absl::Base64Escape(form);
  std::erase(forms, text);
  return forms;
}

std::string_view first_word_of(std::string_view text) {
  if (text.starts_with("token=")) text.remove_prefix(6);
  if (text.starts_with('"')) text.remove_prefix(1);
  return text.substr(0, std::ranges::find_if(text, [](char c) {
                          return is_space(c) || c == ',' || c == ';' || c == '"';
                        }) - text.begin());
}

std::vector<std::string> canonical_tokens(std::string_view text) {
  // The start of {" in base64.
  if (!text.starts_with("ey") || std::ranges::count(text, '.') != 2) return {};
  const std::string_view signed_part = text.substr(0, text.rfind('.') + 1);
  std::vector<std::string> forms = decodings_of(text.substr(signed_part.size()), "+/");
  for (std::string& form : forms) {
    form = std::string(signed_part) + absl::WebSafeBase64Escape(canonical_signature(text, std::move(form)));
  }
  std::erase(forms, text);
  return forms;
}

}  // namespace rlbpf
