#include "limiter/reply.hpp"

#include <fmt/format.h>

namespace rlbpf {
namespace {

void append_url_text(std::string& out, std::string_view text, std::string_view signs_kept) {
  for (const char c : text) {
    if (is_alphanumeric(c) || signs_kept.contains(c)) {
      out += c;
    } else {
      fmt::format_to(std::back_inserter(out), "%{:02X}", static_cast<unsigned char>(c));
    }
  }
}

// Within a query, as in "/login?next={uri}", it must stay one value.
void append_target_text(std::string& out, std::string_view text, bool is_value) {
  append_url_text(out, text, is_value ? "-._~/" : "-._~/%!$&'()*+,;=:@?[]");
}

void append_path(std::string& out, std::string_view path, bool is_value) {
  if (!path.starts_with('/')) out += '/';
  append_target_text(out, path, is_value);
}

void fill(std::string_view pattern, const Request& request, std::string& out) {
  const auto take = [&](std::string_view placeholder) {
    if (!pattern.starts_with(placeholder)) return false;
    pattern.remove_prefix(placeholder.size());
    return true;
  };
  out.clear();
  const bool names_host = pattern.starts_with("//");
  bool is_in_query = false;
  bool is_value = false;
  while (pattern.contains('{')) {
    for (const char c : take_until(pattern, '{')) {
      is_in_query |= c == '?';
      is_value = is_in_query && (c == '=' || (is_value && c != '&'));
      out += c;
    }
    if (take("scheme}")) {
      out += request.is_https ? "https" : "http";
    } else if (take("host}")) {
      // Never empty, or the path would become the host.
      out += request.host.empty()         ? "localhost"
             : request.host.contains(':') ? fmt::format("[{}]", request.host)
                                          : std::string(request.host);
    } else if (take("path}")) {
      append_path(out, request.path, is_value);
    } else if (take("query}")) {
      append_target_text(out, request.query, is_value);
    } else if (take("uri}")) {
      append_path(out, request.path, is_value);
      if (!request.query.empty()) append_target_text(out, "?" + std::string(request.query), is_value);
    } else {
      out += '{';
    }
  }
  out += pattern;
  // A browser takes the "x" of "//x" for a host.
  if (!names_host && out.starts_with("//"))
    out.erase(1, std::min(out.find_first_not_of('/'), out.size()) - 1);
}

}  // namespace

void fill_reply_headers(const Reply& reply, const Request& request, std::vector<std::string>& values) {
  values.resize(reply.headers.size());
  for (std::size_t i = 0; i < values.size(); ++i) fill(reply.headers[i].second, request, values[i]);
}

}  // namespace rlbpf
