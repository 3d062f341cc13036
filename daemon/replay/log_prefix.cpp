#include "replay/log_prefix.hpp"

#include <algorithm>

#include "base/address.hpp"
#include "base/text.hpp"
#include "replay/log_fields.hpp"

namespace rlbpf {
namespace {

bool is_iso_stamp(std::string_view word) {
  return word.size() >= 19 && word[4] == '-' && word[10] == 'T' && word[13] == ':' && is_digit(word[0]);
}

bool is_time_of_day(std::string_view word) {
  return word.size() >= 8 && word[2] == ':' && word[5] == ':' && is_digit(word[0]) &&
         (word.size() == 8 || word[8] == '.');
}

void skip_colour(std::string_view& line) {
  while (line.starts_with("\x1b[")) take_until(line, 'm');
}

// "web-1  | "
bool take_compose_prefix(std::string_view& line) {
  std::string_view rest = line;
  const std::string_view service = take_until(rest, ' ');
  while (rest.starts_with(' ')) rest.remove_prefix(1);
  if (!rest.starts_with('|') || Address::parse(service) || is_iso_stamp(service)) return false;
  rest.remove_prefix(1);
  skip_colour(rest);
  if (rest.starts_with(' ')) rest.remove_prefix(1);
  skip_colour(rest);
  line = rest;
  return true;
}

// A time in any of syslog's and journalctl's styles, perhaps a host, and then "nginx[812]: ".
bool take_syslog_prefix(std::string_view& line) {
  constexpr int kMostWords = 8;
  std::string_view rest = line;
  // A W3C line begins with a date and a time, and its path may end in a colon.
  if (line.size() > 10 && line[4] == '-' && line[7] == '-' && is_space(line[10])) return false;
  bool has_time = false;
  for (int i = 0; i < kMostWords && !rest.empty(); ++i) {
    const std::string_view word = take_until(rest, ' ');
    if (word == "-" || word.starts_with('[') || word.starts_with('"') || word.starts_with('{')) return false;
    if (has_time && word.ends_with(':') && !word.ends_with("::")) {
      line = rest;
      return true;
    }
    has_time = has_time || is_time_of_day(word) || is_iso_stamp(word) ||
               (i == 0 && word.size() == 17 && word[10] == '.' && parse_any_log_time(word));
  }
  return false;
}

// "<134>", and in RFC 5424 also "1 TIME HOST PROGRAM PID ID [DATA] ".
bool take_syslog_priority(std::string_view& line) {
  std::string_view rest = line.substr(1);
  if (!parse_number<std::uint8_t>(take_until(rest, '>'))) return false;
  if (rest.starts_with("1 ")) {
    for (int i = 0; i < 6; ++i) take_until(rest, ' ');
    if (rest.starts_with('[')) rest.remove_prefix(std::min(rest.size(), find_unescaped(rest, "] ")));
    take_until(rest, ' ');
  } else {
    take_syslog_prefix(rest);
  }
  line = rest;
  return true;
}

}  // namespace

std::optional<LogPrefix> take_log_prefix(std::string_view& line) {
  if (line.empty() || line.starts_with('{')) return std::nullopt;
  if (line.starts_with('<') && take_syslog_priority(line)) return LogPrefix{"syslog"};
  if (line.starts_with("[pod/")) {
    take_until(line, ' ');
    return LogPrefix{"kubectl"};
  }
  if (take_compose_prefix(line)) return LogPrefix{"compose"};
  std::string_view rest = line;
  const bool is_stamped = is_iso_stamp(take_until(rest, ' '));
  if (is_stamped && (rest.starts_with("stdout ") || rest.starts_with("stderr "))) {
    take_until(rest, ' ');
    const bool is_partial = take_until(rest, ' ') == "P";
    line = rest;
    return LogPrefix{"cri", is_partial};
  }
  if (take_syslog_prefix(line)) return LogPrefix{"syslog"};
  if (!is_stamped) return std::nullopt;
  line = rest;
  return LogPrefix{"timestamp"};
}

}  // namespace rlbpf
