#include "policy/normalise.hpp"

#include <algorithm>
#include <cstring>

#include "base/address.hpp"
#include "base/text.hpp"
#include "base/url.hpp"

namespace rlbpf {

void normalise_path(std::string_view path, std::string& out) {
  out.assign(1, '/');
  append_percent_decoded(out, path);
  // In place: what is kept, which always ends in a slash, never overtakes what is read.
  std::size_t kept = 1;
  for (std::string_view rest = std::string_view(out).substr(1); !rest.empty();) {
    const bool is_last = !rest.contains('/');
    const std::string_view segment = take_until(rest, '/');
    if (segment == "..") {
      if (kept > 1) kept = out.rfind('/', kept - 2) + 1;
    } else if (!segment.empty() && segment != ".") {
      std::memmove(&out[kept], segment.data(), segment.size());
      kept += segment.size();
      if (!is_last) out[kept++] = '/';
    }
  }
  out.resize(kept);
}

bool normalise_host(std::string_view authority, std::string& out) {
  out.clear();
  if (authority.empty()) return true;
  const auto parts = split_host_port(authority);
  if (!parts || !std::ranges::all_of(parts->port, is_digit)) return false;
  std::string_view host = parts->host;
  while (host.ends_with('.')) host.remove_suffix(1);
  if (!is_host(host)) return false;
  if (host.contains(':')) {
    Address::parse(host)->append_to(out);
  } else {
    out = host;
    for (char& c : out) c = to_lower(c);
  }
  return true;
}

std::string normalise_credentials(std::string_view value) {
  const std::size_t gap = value.find_first_of(" \t");
  if (gap == std::string_view::npos || gap == 0) return std::string(value);
  return uppered(value.substr(0, 1)) + lowered(value.substr(1, gap - 1)) + " " +
         std::string(trim(value.substr(gap)));
}

std::string_view without_scheme(std::string_view credentials) {
  const std::size_t gap = credentials.find_first_of(" \t");
  return gap == std::string_view::npos ? credentials : trim(credentials.substr(gap));
}

std::string_view media_type(std::string_view content_type) { return trim(take_until(content_type, ';')); }

}  // namespace rlbpf
