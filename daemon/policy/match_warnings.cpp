#include "policy/match_warnings.hpp"

#include <re2/re2.h>

#include <algorithm>

#include "base/text.hpp"

namespace rlbpf {

void warn_of_foreign_path(const Value& where, std::string_view path, RouteMatch::PathKind kind) {
  // As in OpenAPI, Flask and Django, and Next.js.
  static const RE2 kPlaceholder(R"(/(?:\{(\w*)[^/]*\}|<(?:\w+:)?(\w*)>|\[\.*(\w+)\]))");
  static const RE2 kRegexSyntax(R"(\$$|\.[*+]|\\[dw.]|\[\^|\[\w-\w|\(\w+\||/:\w+[(+])");
  std::string text(path);
  const bool has_placeholder = RE2::GlobalReplace(&text, kPlaceholder, R"(/:\1\2\3)") > 0;
  static const RE2 kPartOfSegment(R"(\.:\w|[^/]\{\w*\}|/\{\w*\}[^/])");
  if ((kind != RouteMatch::PathKind::pattern && (has_placeholder || text.contains("/:"))) ||
      RE2::PartialMatch(std::string(path), kPartOfSegment)) {
    where.warning("a placeholder stands for itself here; use path_regex, with [^/]+ for a segment");
  } else if (has_placeholder) {
    where.warning(fmt::format("that placeholder stands for itself here; write {}", printable(text)));
  } else if (RE2::PartialMatch(text, kRegexSyntax)) {
    where.warning("this is plain text here; a regular expression belongs in path_regex");
  } else if (text.ends_with('*')) {
    where.warning("* stands for itself here; path_prefix matches all that lies below a path");
  } else if (text.contains('*')) {
    where.warning(
        "* stands for itself here; in path, :name stands for one segment, and path_regex for the rest");
  } else if (where.text().value_or("").contains('#')) {
    where.warning("clients never send the part from # on; leave it out");
  }
}

void warn_of_foreign_regex(const Value& where, std::string_view regex) {
  // Such as [^?]*, or (\?.*)? and ($|\?), which also match without a query.
  static const RE2 kOptional(
      R"(\[\^[^\]]*\]|\[[^\]]*\?[^\]]+\]|\[[^\]]+\?\]|\((?:\?:)?\\\?[^()]*\)[?*]|\\\?[?*]|\([^()]*\|[^()]*\))");
  static const RE2 kEscape("%[0-9A-Fa-f]{2}");
  static const RE2 kStartsWithWord(R"(^\^\w([^?*|][^|]*)?$)");
  std::string needed(regex);
  RE2::GlobalReplace(&needed, kOptional, "_");
  if (needed.contains("\\?") || needed.contains("[?]")) {
    where.warning("this looks for a query, but paths are matched without theirs");
  } else if (needed.contains("/:")) {
    where.warning("a placeholder stands for itself here; write [^/]+ for a segment");
  } else if (RE2::PartialMatch(needed, kEscape)) {
    where.warning("paths are matched with %XX decoded; write the character itself");
  } else if (RE2::PartialMatch(std::string(regex), kStartsWithWord)) {
    where.warning("this never matches, as every path starts with /; the host belongs in hosts");
  }
}

void warn_of_foreign_method(const Value& where, std::string_view method) {
  static const std::vector<std::string_view> kUsual{"GET",   "HEAD",   "POST",   "PUT",
                                                    "PATCH", "DELETE", "OPTIONS"};
  static const std::vector<std::string_view> kRare{
      "TRACE",  "QUERY", "PURGE",    "BAN",        "COPY",   "MOVE",      "LOCK",
      "UNLOCK", "MKCOL", "PROPFIND", "PROPPATCH",  "REPORT", "SEARCH",    "LINK",
      "UNLINK", "MERGE", "ACL",      "MKCALENDAR", "NOTIFY", "SUBSCRIBE", "UNSUBSCRIBE"};
  if (std::ranges::count(kUsual, method) + std::ranges::count(kRare, method) > 0) return;
  if (method == "*" || method == "ANY" || method == "ALL") {
    where.warning(fmt::format("{} stands for itself here; to match every method, leave methods out", method));
  } else if (method.contains('|')) {
    where.warning("| stands for itself here; write several methods as a list, such as [GET, POST]");
  } else if (method == "CONNECT") {
    where.warning("CONNECT is refused before any route is tried");
  } else {
    where.warning(fmt::format("'{}' is not a usual method; {}", printable(method), suggest(method, kUsual)));
  }
}

void warn_of_foreign_host(const Value& where, std::string_view host) {
  if (host.starts_with('.')) {
    where.warning(
        fmt::format("no host starts with a dot; write [{0}, \"*.{0}\"] for that name and those below it",
                    printable(host.substr(1))));
  } else if (host == "_" || host == "default_server") {
    where.warning(fmt::format("{} stands for itself here; to match every host, leave hosts out", host));
  }
}

void warn_of_foreign_value(const Value& where, std::string_view value) {
  if (value == "*") where.warning("* stands for itself here; list the values");
}

void warn_of_foreign_country(const Value& where, std::string_view code) {
  if (code == "UK") where.warning("no address is in UK; the United Kingdom's code is GB");
}

}  // namespace rlbpf
