#include "nginx/answers.hpp"

#include <re2/re2.h>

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

// Such as a bucket or another site, as opposed to an address, localhost or a container's name.
bool is_public_name(std::string_view authority) {
  const auto parts = split_host_port(authority);
  return !authority.starts_with("unix:") && parts && parts->host.contains('.') && !Prefix::parse(parts->host);
}

// With a policy's placeholders for the variables that have one.
std::string location_of(const std::string& target, const std::string& server_name) {
  static const RE2 kVariable(R"(\$(\w+))");
  std::map<std::string, std::string> known{
      {"scheme", "{scheme}"}, {"host", "{host}"}, {"request_uri", "{uri}"}};
  if (is_host(server_name)) known["server_name"] = server_name;
  std::string location;
  std::string_view rest = target;
  while (!rest.empty()) {
    re2::StringPiece after(rest.data(), rest.size());
    std::string name;
    const bool is_known = RE2::Consume(&after, kVariable, &name) && known.contains(name);
    location += is_known ? known[name] : std::string(1, rest.front());
    rest.remove_prefix(is_known ? name.size() + 1 : 1);
  }
  return location;
}

Result<std::vector<std::string>> backends_of(std::string_view url, const std::string& prefix,
                                             const Upstreams& upstreams, const Handling& handling,
                                             Notes& notes) {
  if (const Directive* needed = handling.needed_by_proxy_pass())
    return fail("it needs the '{}' at {}", needed->name, place_of(*needed));
  if (url.contains('$')) return fail("it has variables");
  if (!url.starts_with("http://") && !url.starts_with("https://")) return fail("it is not an HTTP address");
  const std::string scheme(url.substr(0, url.find('/') + 2));
  url.remove_prefix(scheme.size());
  const bool is_unix = url.starts_with("unix:");
  const std::size_t end = std::min(url.size(), is_unix ? url.find(':', 5) : url.find('/'));
  const std::string_view path = url.substr(std::min(url.size(), end + (is_unix ? 1 : 0)));
  if (!path.empty() && path != prefix) return fail("it changes the path");

  const auto upstream = upstreams.find(lowered(url.substr(0, end)));
  if (!handling.passes_clients_host() && is_public_name(url.substr(0, end)))
    return fail("nginx sends the backend's name as Host, and rlbpf the client's");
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
                           const Handling& handling, Notes& notes) {
  const auto backends = backends_of(first_argument(proxy_pass), prefix, upstreams, handling, notes);
  if (!backends) {
    notes.add(proxy_pass, fmt::format("proxy_pass is left to --upstream: {}", backends.error()));
    return {};
  }
  if (backends->front().starts_with("https:"))
    notes.add(proxy_pass, "rlbpf verifies this backend's certificate, which nginx by default does not");
  if (!handling.passes_clients_host())
    notes.add(proxy_pass, "the backend gets the client's Host, where nginx sends the name in proxy_pass");
  handling.note_lost_by_proxy_pass(notes);
  return "upstream: " + yaml_list(*backends);
}

int status_of_return(const Directive& answer) {
  return parse_number<int>(first_argument(answer)).value_or(302);
}

bool is_redirect(int status) { return (status >= 301 && status <= 303) || status == 307 || status == 308; }

std::string respond_field(const Directive& answer, const std::string& server_name, const Handling& handling,
                          Notes& notes) {
  if (const Directive* needed = handling.needed_by_return(answer)) {
    notes.add(answer, fmt::format("this return is left to --upstream: it needs the '{}' at {}", needed->name,
                                  place_of(*needed)));
    return {};
  }
  const int status = status_of_return(answer);
  const bool has_status = parse_number<int>(first_argument(answer)).has_value();
  const std::string text = answer.arguments.size() > (has_status ? 1 : 0) ? answer.arguments.back() : "";
  const bool redirects = is_redirect(status);
  const std::string location = location_of(text, server_name);
  const bool is_plain = redirects
                            ? !location.contains('$') && !text.contains('{') && printable(text, 2000) == text
                            : !text.contains('$');
  if (!is_plain || status < 200 || status > 599 || status == 444) {
    notes.add(answer, "this return is left to --upstream, and as in nginx its requests are not limited");
    return {};
  }
  handling.note_lost_by_return(notes);
  std::vector fields{fmt::format("status: {}", status)};
  if (!text.empty() && status != 204 && status != 304)
    fields.push_back(redirects ? "headers: {Location: " + yaml_scalar(location) + "}"
                               : "body: " + yaml_scalar(text));
  return "respond: " + yaml_map(fields);
}

}  // namespace rlbpf::nginx
