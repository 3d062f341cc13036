#include "policy/sections.hpp"

namespace rlbpf {

RouteMatch read_match(const Value& match) {
  match.allow_fields(
      {"hosts", "methods", "headers", "content_type", "path", "path_prefix", "path_regex", "scheme"});
  RouteMatch out{.hosts = read_hosts(match["hosts"])};
  out.is_https = match["scheme"].choice<bool>({"http", "https"});
  read_request_filters(match, &Value::some_items, out);
  if (int(bool(match["path"])) + int(bool(match["path_prefix"])) + int(bool(match["path_regex"])) > 1) {
    match.error("use only one of path, path_prefix and path_regex");
  }
  for (const Value& item : match["path"].some_items()) {
    out.path_kind = RouteMatch::PathKind::pattern;
    out.paths.push_back(read_path(item, out.path_kind));
  }
  for (const Value& item : match["path_prefix"].some_items()) {
    out.path_kind = RouteMatch::PathKind::prefix;
    out.paths.push_back(read_path(item, out.path_kind));
  }
  if (match.has("path_regex")) {
    out.path_kind = RouteMatch::PathKind::regex;
    out.path_regex = read_path_regex(match["path_regex"].required());
  }
  return out;
}

}  // namespace rlbpf
