#include "policy/key_spelling.hpp"

#include <utf8proc.h>

#include <algorithm>
#include <array>
#include <span>
#include <vector>

#include "base/encoding.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

using CodePoints = std::vector<utf8proc_int32_t>;

// One character may stand for 18, so a long name is cut.
constexpr std::size_t kLongestName = 4096;

bool is_blank_point(utf8proc_int32_t point) {
  const utf8proc_category_t category = utf8proc_category(point);
  return category == UTF8PROC_CATEGORY_CC || category == UTF8PROC_CATEGORY_ZS ||
         category == UTF8PROC_CATEGORY_ZL || category == UTF8PROC_CATEGORY_ZP;
}

// MySQL ignores these by default. The marks of scripts such as Devanagari are letters, and stay.
bool is_accent(utf8proc_int32_t point) { return point >= 0x300 && point <= 0x36f; }

int combining_class(utf8proc_int32_t point) { return utf8proc_get_property(point)->combining_class; }

// Character by character, as utf8proc_map() takes quadratic time over a run of marks.
CodePoints decomposed(std::string_view text) {
  const auto options = static_cast<utf8proc_option_t>(UTF8PROC_DECOMPOSE | UTF8PROC_COMPAT |
                                                      UTF8PROC_CASEFOLD | UTF8PROC_IGNORE);
  CodePoints points;
  std::array<utf8proc_int32_t, 32> parts{};
  while (!text.empty() && points.size() < kLongestName) {
    utf8proc_int32_t point = 0;
    const auto size =
        utf8proc_iterate(reinterpret_cast<const utf8proc_uint8_t*>(text.data()), std::ssize(text), &point);
    text.remove_prefix(size > 0 ? size : 1);
    if (size <= 0) continue;
    const auto count = utf8proc_decompose_char(point, parts.data(), std::ssize(parts), options, nullptr);
    if (count < 0 || count > std::ssize(parts)) continue;
    for (const utf8proc_int32_t part : std::span(parts).first(count)) {
      if (is_blank_point(part)) {
        if (!points.empty() && points.back() != ' ') points.push_back(' ');
      } else if (!is_accent(part)) {
        // By way of the capital, which the dotless i shares with "i".
        points.push_back(utf8proc_tolower(utf8proc_toupper(part)));
      }
    }
  }
  if (!points.empty() && points.back() == ' ') points.pop_back();
  return points;
}

void sort_marks(CodePoints& points) {
  for (auto run = points.begin(); run != points.end();) {
    const auto end = std::ranges::find(run, points.end(), 0, combining_class);
    std::ranges::stable_sort(run, end, {}, combining_class);
    run = end == points.end() ? end : end + 1;
  }
}

}  // namespace

std::string utf8_or_latin1(std::string_view text) {
  if (is_utf8(text)) return std::string(text);
  std::string converted;
  for (const unsigned char byte : text) {
    if (byte >= 0x80) converted += static_cast<char>(0xc0 | byte >> 6);
    converted += static_cast<char>(byte >= 0x80 ? byte & 0xbf : byte);
  }
  return converted;
}

std::string folded_name(std::string_view name) {
  if (name.size() <= kLongestName && std::ranges::all_of(name, [](char c) { return c > ' ' && c <= '~'; }))
    return lowered(name);
  CodePoints points = decomposed(utf8_or_latin1(name));
  sort_marks(points);
  const auto count = std::ssize(points);
  points.push_back(0);  // room for the NUL, as it encodes in place
  const auto size = utf8proc_reencode(points.data(), count,
                                      static_cast<utf8proc_option_t>(UTF8PROC_COMPOSE | UTF8PROC_STABLE));
  return {reinterpret_cast<const char*>(points.data()), static_cast<std::size_t>(size > 0 ? size : 0)};
}

std::string segment_as_key(std::string_view segment) {
  std::string key = folded_name(segment);
  if (key.empty()) return std::string(segment);
  if (std::ranges::all_of(key, is_digit)) key.erase(0, std::min(key.find_first_not_of('0'), key.size() - 1));
  return key;
}

std::string path_as_key(std::string_view path, ReadingKinds kinds) {
  std::string key = (kinds & reading::kCase) != 0 ? case_folded(path) : std::string(path);
  const bool has_slash = key.size() > 1 && key.ends_with('/');
  if (has_slash) key.pop_back();
  if ((kinds & reading::kSuffix) != 0) {
    const std::size_t name = key.rfind('/') + 1;
    key.resize(std::min({key.size(), key.find('.', name + 1), key.find('\0', name + 1)}));
    while (key.size() > name + 1 && is_space(key.back())) key.pop_back();
  }
  return has_slash && (kinds & reading::kTrailingSlash) == 0 ? key + '/' : key;
}

void append_key_part(std::string& key, std::string_view value) {
  if (!key.empty()) key += ',';
  for (const char c : value) {
    if (c == ',' || c == '\\') key += '\\';
    key += c;
  }
}

}  // namespace rlbpf
