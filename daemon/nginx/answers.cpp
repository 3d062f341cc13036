#include "nginx/answers.hpp"

#include <absl/strings/str_replace.h>

#include <algorithm>

#include "base/address.hpp"
#include "base/url.hpp"
#include "nginx/yaml_text.hpp"

namespace rlbpf::nginx {
namespace {

Result<std::vector<std::string>> servers_of(const Directive& upstream, Notes& notes) {
  std::vector<std::string> servers;
  for (const Directive& entry : upstream.block) {
    const auto has = [&](std::string_view word) { return std::ranges::count(entry.arguments, word) > 0; };
    if (entry.name == "zone" || entry.name.starts_with("keepalive") || has("down")) continue;
    if (entry.name != "server" || has("backup") ||
        std::ranges::any_of(entry.arguments,
                            [](const std::string& word) { return word.starts_with("weight="); }))
      return fail("{} does not take its servers in turn", place_of(entry));
    if (entry.arguments.size() > 1) notes.add(entry, "the server's parameters are not carried over");
    std::string server(first_argument(entry));
    // Here the port is 80 even under https.
    if (const auto parts = split_host_port(server);
        !server.starts_with("unix:") && parts && parts->port.empty())
      server += ":80";
    servers.push_back(std::move(server));
  }
  if (servers.empty()) return fail("the upstream at {} has no server", place_of(upstream));
  return servers;
}

Result<std::vector<std::string>> backends_of(std::string_view url, const std::string& prefix,
                                             const Upstreams& upstreams, Notes& notes) {
  if (url.contains('$')) return fail("it has variables");
  if (!url.starts_with("http://") && !url.starts_with("https://")) return fail("it is not an HTTP address");
  const std::string scheme(url.substr(0, url.find('/') + 2));
  url.remove_prefix(scheme.size());
  const bool is_unix = url.starts_with("unix:");
  const std::size_t end = std::min(url.size(), is_unix ? url.find(':', 5) : url.find('/'));
  const std::string_view path = url.substr(std::min(url.size(), end + (is_unix ? 1 : 0)));
  if (!path.empty() && path != prefix) return fail("it changes the path");

  const auto upstream = upstreams.find(lowered(url.substr(0, end)));
  auto backends = upstream == upstreams.end() ? std::vector{std::string(url.substr(0, end))}
                                              : servers_of(*upstream->second, notes);
  RLBPF_CHECK(backends);
  for (std::string& backend : *backends) {
    if (!backend.starts_with("unix:") || scheme != "http://") backend.insert(0, scheme);
    RLBPF_CHECK(BackendUrl::parse(backend));
  }
  return backends;
}

}  // namespace

std::string upstream_field(const Directive& proxy_pass, const std::string& prefix, const Upstreams& upstreams,
                           Notes& notes) {
  const auto backends = backends_of(first_argument(proxy_pass), prefix, upstreams, notes);
  if (!backends) {
    notes.add(proxy_pass, fmt::format("proxy_pass is left to --upstream: {}", backends.error()));
    return {};
  }
  if (backends->front().starts_with("https:"))
    notes.add(proxy_pass, "rlbpf verifies this backend's certificate, which nginx by default does not");
  return "upstream: " + yaml_list(*backends);
}

std::string respond_field(const Directive& answer, Notes& notes) {
  const auto code = parse_number<int>(first_argument(answer));
  const int status = code.value_or(302);
  const std::string text = answer.arguments.size() > (code ? 1 : 0) ? answer.arguments.back() : "";
  const bool redirects = (status >= 301 && status <= 303) || status == 307 || status == 308;
  const std::string target = absl::StrReplaceAll(
      text, {{"$scheme:", "{scheme}:"}, {"$host$", "{host}$"}, {"$host/", "{host}/"}, {"$host:", "{host}:"}});
  const std::string location = absl::StrReplaceAll(target, {{"$request_uri", "{uri}"}});
  const bool is_plain = redirects
                            ? !location.contains('$') && !text.contains('{') && printable(text, 2000) == text
                            : !text.contains('$');
  if (!is_plain || status < 200 || status > 599 || status == 444) {
    notes.add(answer, "this return is left to --upstream, and as in nginx its requests are not limited");
    return {};
  }
  std::vector fields{fmt::format("status: {}", status)};
  if (!text.empty() && status != 204 && status != 304)
    fields.push_back(redirects ? "headers: {Location: " + yaml_scalar(location) + "}"
                               : "body: " + yaml_scalar(text));
  return "respond: " + yaml_map(fields);
}

}  // namespace rlbpf::nginx
