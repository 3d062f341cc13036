#include "replay/log_fields.hpp"

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "base/timestamp.hpp"

namespace rlbpf {
namespace {

std::optional<Nanos> parse_unix_time(std::string_view text) {
  const auto whole = parse_number<std::int64_t>(take_until(text, '.'));
  if (!whole || *whole < 100'000'000) return std::nullopt;
  // The size tells the unit: in the next larger one, the time would be thousands of years away.
  Nanos unit = kSecond;
  for (std::int64_t rest = *whole; rest >= 100'000'000'000; rest /= 1000) unit /= 1000;
  if (*whole > 200 * kYear / unit) return std::nullopt;
  Nanos time = *whole * unit;
  for (const char digit : text) {
    if (!is_digit(digit)) return std::nullopt;
    time += (digit - '0') * (unit /= 10);
  }
  return time;
}

std::optional<unsigned> take_hex_digits(std::string_view& text, std::size_t count) {
  unsigned value = 0;
  if (text.size() < count ||
      std::from_chars(text.data(), text.data() + count, value, 16).ptr != text.data() + count)
    return std::nullopt;
  text.remove_prefix(count);
  return value;
}

// Joins the first half of a surrogate pair with the second, if that is the next escape.
char32_t take_rest_of_character(std::string_view& text, unsigned first) {
  if (first >> 10 != 0xd800 >> 10 || !text.starts_with("\\u")) return first;
  std::string_view rest = text.substr(2);
  const unsigned second = take_hex_digits(rest, 4).value_or(0);
  if (second >> 10 != 0xdc00 >> 10) return first;
  text = rest;
  return 0x10000 + ((first & 0x3ff) << 10) + (second & 0x3ff);
}

// `text` begins just after the backslash.
void take_backslash_escape(std::string_view& text, bool is_latin1, std::string& out) {
  const char kind = text.front();
  text.remove_prefix(1);
  const auto code = kind == 'x'   ? take_hex_digits(text, 2)
                    : kind == 'u' ? take_hex_digits(text, 4)
                                  : std::nullopt;
  if (!code) {
    const std::size_t at = std::string_view("bfnrt").find(kind);
    out += at == std::string_view::npos ? kind : "\b\f\n\r\t"[at];
  } else if (kind == 'x' || (is_latin1 && *code < 0x100)) {
    out += static_cast<char>(*code);
  } else {
    append_utf8(out, take_rest_of_character(text, *code));
  }
}

}  // namespace

std::optional<Nanos> parse_any_log_time(std::string_view text) {
  if (text.starts_with('[') && text.ends_with(']')) text = text.substr(1, text.size() - 2);
  if (text.size() < 5) return std::nullopt;
  std::optional<Nanos> time;
  if (text[1] == '/' || text[2] == '/') {
    time = parse_log_time(text);
  } else {
    if (is_digit(text[4])) time = parse_unix_time(text);
    if (!time) time = parse_timestamp(text);
  }
  return time > 0 && time < 200 * kYear ? time : std::nullopt;
}

std::size_t find_unescaped(std::string_view text, std::string_view mark) {
  std::size_t at = text.find(mark);
  const auto is_escaped = [&] { return (at - 1 - text.substr(0, at).find_last_not_of('\\')) % 2 == 1; };
  while (at != std::string_view::npos && is_escaped()) at = text.find(mark, at + 1);
  return at;
}

std::string_view unescape_logged(std::string_view text, LogEscapes escapes, std::string& room) {
  const char mark = escapes == LogEscapes::kPercent ? '%' : escapes == LogEscapes::kPlus ? '+' : '\\';
  if (!text.contains(mark)) return text;
  room.clear();
  if (escapes == LogEscapes::kPercent) {
    append_percent_decoded(room, text);
    return room;
  }
  while (text.contains(mark)) {
    room += take_until(text, mark);
    if (escapes == LogEscapes::kPlus) {
      room += ' ';
    } else if (!text.empty()) {
      take_backslash_escape(text, escapes == LogEscapes::kLatin1, room);
    }
  }
  return room += text;
}

}  // namespace rlbpf
