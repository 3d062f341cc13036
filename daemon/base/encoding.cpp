#include "base/encoding.hpp"

#include <iconv.h>

#include <algorithm>
#include <boost/locale/utf.hpp>
#include <clocale>
#include <cwctype>
#include <optional>

#include "base/text.hpp"

namespace rlbpf {
namespace {

using namespace std::string_view_literals;

constexpr std::string_view kUtf8Mark = "\xef\xbb\xbf";

const char* wide_encoding(std::string_view bytes) {
  if (bytes.starts_with("\xff\xfe\0\0"sv)) return "UTF-32LE";
  if (bytes.starts_with("\0\0\xfe\xff"sv)) return "UTF-32BE";
  if (bytes.starts_with("\xff\xfe")) return "UTF-16LE";
  if (bytes.starts_with("\xfe\xff")) return "UTF-16BE";
  // Without a mark: every format here opens with an ASCII character.
  if (bytes.size() >= 2 && (bytes[0] == 0) != (bytes[1] == 0)) return bytes[0] == 0 ? "UTF-16BE" : "UTF-16LE";
  return nullptr;
}

std::optional<std::string> convert(std::string_view bytes, const char* from, const char* to) {
  iconv_t converter = iconv_open(to, from);
  if (converter == reinterpret_cast<iconv_t>(-1)) return std::nullopt;
  std::string input(bytes);
  std::string output(bytes.size() * 2, '\0');
  char* next_in = input.data();
  char* next_out = output.data();
  std::size_t left_in = input.size();
  std::size_t left_out = output.size();
  iconv(converter, &next_in, &left_in, &next_out, &left_out);
  iconv_close(converter);
  if (left_in != 0) return std::nullopt;
  output.resize(output.size() - left_out);
  return output;
}

}  // namespace

Result<std::string> decode_text(std::string_view bytes) {
  std::optional<std::string> converted;
  if (const char* encoding = wide_encoding(bytes)) {
    converted = convert(bytes, encoding, "UTF-8");
    if (!converted) return fail("starts as {} but is not valid text; save it as UTF-8", encoding);
    bytes = *converted;
  }
  while (bytes.starts_with(kUtf8Mark)) bytes.remove_prefix(kUtf8Mark.size());
  if (bytes.ends_with('\x1a')) bytes.remove_suffix(1);
  std::string text;
  text.reserve(bytes.size());
  for (std::size_t i = 0; i < bytes.size(); ++i) {
    if (bytes[i] == '\0') {
      return fail("line {} holds a NUL byte, so this is not a text file; save it as UTF-8 text",
                  std::ranges::count(text, '\n') + 1);
    }
    if (bytes[i] != '\r') {
      text += bytes[i];
    } else if (bytes.substr(i + 1, 1) != "\n") {
      text += '\n';
    }
  }
  return text;
}

bool is_ascii(std::string_view text) {
  return std::ranges::all_of(text, [](unsigned char byte) { return byte < 0x80; });
}

bool is_utf8(std::string_view text) { return is_ascii(text) || with_bad_bytes_replaced(text) == text; }

std::string with_bad_bytes_replaced(std::string_view text) {
  namespace utf = boost::locale::utf;
  std::string clean;
  while (!text.empty()) {
    const char* next = text.begin();
    const bool is_character = utf::is_valid_codepoint(utf::utf_traits<char>::decode(next, text.end()));
    const std::size_t size = is_character ? next - text.begin() : 1;
    clean += is_character ? text.substr(0, size) : "\xef\xbf\xbd";
    text.remove_prefix(size);
  }
  return clean;
}

void append_utf8(std::string& out, char32_t code_point) {
  boost::locale::utf::utf_traits<char>::encode(code_point, std::back_inserter(out));
}

std::string case_folded(std::string_view text) {
  namespace utf = boost::locale::utf;
  static const locale_t kUnicode = newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr);
  if (is_ascii(text) || kUnicode == nullptr) return lowered(text);
  std::string folded;
  for (const char* next = text.begin(); next != text.end();) {
    const char* start = next;
    const utf::code_point letter = utf::utf_traits<char>::decode(next, text.end());
    if (utf::is_valid_codepoint(letter)) {
      // By way of the capital, which the long s shares with "s".
      append_utf8(folded, towlower_l(towupper_l(letter, kUnicode), kUnicode));
    } else {
      folded += *start;
      next = start + 1;
    }
  }
  return folded;
}

std::string_view trim_unicode(std::string_view text) {
  for (std::size_t before = std::string_view::npos; text.size() != before;) {
    before = text.size();
    text = trim(text);
    for (const std::string_view space : {"\xc2\xa0"sv, "\xe2\x80\x8b"sv, "\xe2\x80\xaf"sv, kUtf8Mark}) {
      if (text.starts_with(space)) text.remove_prefix(space.size());
      if (text.ends_with(space)) text.remove_suffix(space.size());
    }
  }
  return text;
}

}  // namespace rlbpf
