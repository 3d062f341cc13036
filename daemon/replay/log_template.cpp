#include "replay/log_template.hpp"

#include <absl/strings/str_replace.h>

#include <algorithm>

#include "base/text.hpp"

namespace rlbpf {
namespace {

// Joins the strings of "log_format NAME [escape=json] '...' '...';", or of those strings alone.
Result<std::string> join_directive_strings(std::string_view text) {
  std::string joined;
  std::string room;
  text.remove_prefix(std::min(text.size(), text.find_first_of("'\"$")));
  while (!(text = trim(text)).empty() && !text.starts_with(';')) {
    const bool is_quoted = text.starts_with('\'') || text.starts_with('"');
    if (text.starts_with('#')) {
      take_until(text, '\n');
      continue;
    }
    const std::size_t end = is_quoted ? find_unescaped(text.substr(1), text.substr(0, 1))
                                      : std::min(text.size(), text.find_first_of(" \t\r\n;"));
    if (end == std::string_view::npos) return fail("the log_format has a quote that is never closed");
    joined += unescape_logged(text.substr(is_quoted ? 1 : 0, end), LogEscapes::kBackslash, room);
    text.remove_prefix(end + (is_quoted ? 2 : 0));
  }
  return joined;
}

// `text` begins just after the $.
std::string take_variable_name(std::string_view& text) {
  if (text.starts_with('{')) return "$" + lowered(take_until(text, '}').substr(1));
  const std::string_view name(
      text.begin(), std::ranges::find_if(text, [](char c) { return !is_alphanumeric(c) && c != '_'; }));
  text.remove_prefix(name.size());
  return "$" + lowered(name);
}

}  // namespace

Result<LogTemplate> LogTemplate::parse(std::string_view text) {
  using enum LogField;
  text = trim(text);
  const Result<std::string> joined = text.starts_with("log_format") || text.starts_with('\'')
                                         ? join_directive_strings(text)
                                         : std::string(text);
  RLBPF_CHECK(joined);
  const std::string format = absl::StrReplaceAll(
      *joined,
      {{"$uri$is_args$args", "$request_uri"}, {"$uri$is_args$query_string", "$request_uri"}, {"\\t", "\t"}});

  std::string_view rest = trim(format);
  const std::string opening(take_until(rest, '$'));
  std::vector<Variable> variables;
  std::vector<std::string> names;
  while (!rest.empty()) {
    names.push_back(take_variable_name(rest));
    if (!variables.empty() && variables.back().followed_by.empty() && !names.back().ends_with("uri")) {
      return fail("the log_format has nothing between {} and {}, so a line cannot be split there",
                  printable(variables.back().name), printable(names.back()));
    }
    variables.push_back({names.back(), std::string(take_until(rest, '$'))});
  }
  // A last variable with nothing after it takes the rest of the line.
  if (!variables.empty() && variables.back().followed_by.empty()) variables.back().followed_by = "\n";

  LogLayout layout = LogLayout::for_nginx(names);
  if (!layout.has(kClient) && !layout.has(kForwardedFor))
    return fail("the log_format needs $remote_addr or $http_x_forwarded_for");
  if (!layout.has(kTime)) return fail("the log_format needs $time_local, $time_iso8601 or $msec");
  if (!layout.has(kRequest) && !(layout.has(kMethod) && layout.has(kTarget)))
    return fail("the log_format needs $request, or $request_method and $request_uri");
  return LogTemplate(opening, std::move(variables), std::move(layout));
}

std::size_t LogTemplate::find_end(const Variable& variable, std::string_view line) {
  const std::string_view next = variable.followed_by;
  if (next.empty()) return line.find('/');  // as in $host$request_uri
  if (next == "\n") return line.size();
  std::size_t from = 0;
  // Some values hold what separates them from the next.
  if (variable.name == "$time_local" || variable.name == "$time_iso8601") {
    from = std::string_view("2026-01-31T12:00:00+01:00").size();
  } else if (next.starts_with(' ') && variable.name == "$request") {
    if (const std::size_t version = line.find(" HTTP/"); version != std::string_view::npos)
      from = version + 1;
  } else if (next.starts_with(' ')) {
    // Lists, as of X-Forwarded-For or of the upstreams that were tried: "a, b : c".
    for (std::size_t space = line.find(' '); space != std::string_view::npos && space > 0;
         space = line.find(' ', from)) {
      const bool is_colon = variable.name.starts_with("$upstream") && line.substr(space).starts_with(" : ");
      if (line[space - 1] != ',' && !is_colon) break;
      from = space + (is_colon ? 3 : 1);
    }
  }
  if (from > line.size()) return std::string_view::npos;
  const std::size_t end = find_unescaped(line.substr(from), next);
  return end == std::string_view::npos ? end : from + end;
}

LineFault LogTemplate::read(std::string_view line, LogFields& fields) {
  constexpr LineFault kMismatch = "it does not match the log_format of --format";
  if (!line.starts_with(opening_)) return kMismatch;
  line.remove_prefix(opening_.size());
  values_.clear();
  for (const Variable& variable : variables_) {
    const std::size_t end = find_end(variable, line);
    if (end == std::string_view::npos) return kMismatch;
    values_.push_back(line.substr(0, end));
    line.remove_prefix(std::min(line.size(), end + variable.followed_by.size()));
  }
  layout_.apply(values_, fields);
  // It has swallowed a prefix, or the fields beside it.
  return fields[LogField::kHost].contains(' ') ? kMismatch : nullptr;
}

}  // namespace rlbpf
