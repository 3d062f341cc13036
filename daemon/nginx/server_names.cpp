#include "nginx/server_names.hpp"

#include <algorithm>
#include <optional>
#include <set>

#include "base/address.hpp"
#include "base/url.hpp"
#include "policy/normalise.hpp"

namespace rlbpf::nginx {
namespace {

struct ListenPort {
  bool has_tls = false;
  std::vector<std::size_t> servers;
  std::optional<std::size_t> marked_default;
};

// In the order in which they are to claim names: the usual ports, and then the others as they were written.
std::vector<ListenPort> read_listen_ports(const std::vector<Server>& servers, Notes& notes) {
  std::vector<ListenPort> ports(2);
  std::map<std::string, std::size_t> indexes{{"80", 0}, {"443", 1}};
  std::map<std::size_t, std::set<std::string>> addresses;
  for (std::size_t i = 0; i < servers.size(); ++i) {
    const std::vector<Directive>& block = servers[i].directive->block;
    if (std::ranges::count(block, "listen", &Directive::name) == 0) ports[0].servers.push_back(i);
    const bool has_ssl_on = std::ranges::any_of(block, [](const Directive& directive) {
      return directive.name == "ssl" && first_argument(directive) == "on";
    });
    for (const Directive& listen : block) {
      if (listen.name != "listen") continue;
      const auto has = [&](std::string_view word) { return std::ranges::count(listen.arguments, word) > 0; };
      const std::string_view where = first_argument(listen);
      const HostPort parts = std::ranges::all_of(where, is_digit) || where.starts_with("unix:")
                                 ? HostPort{"", where}
                                 : split_host_port(where).value_or(HostPort());
      const auto [entry, is_new] =
          indexes.try_emplace(std::string(parts.port.empty() ? "80" : parts.port), ports.size());
      if (is_new) ports.emplace_back();
      ListenPort& port = ports[entry->second];
      port.has_tls |= has("ssl") || has("quic") || has_ssl_on;
      if (!port.marked_default && (has("default_server") || has("default"))) port.marked_default = i;
      const bool is_any = parts.host == "*" || parts.host == "0.0.0.0" || parts.host == "::";
      const bool is_new_address = addresses[entry->second].emplace(is_any ? "" : parts.host).second;
      if (!port.servers.empty() && port.servers.back() == i) continue;
      if (is_new_address && !port.servers.empty())
        notes.add(listen,
                  "a policy cannot tell a port's addresses apart, so its servers are chosen by name alone");
      port.servers.push_back(i);
    }
  }
  std::erase_if(ports, [](const ListenPort& port) { return port.servers.empty(); });
  return ports;
}

std::vector<std::string> hosts_of(const Directive& server, const Directive*& lost_name, Notes& notes) {
  std::vector<std::string> hosts;
  for (const Directive& directive : server.block) {
    if (directive.name != "server_name") continue;
    for (const std::string& written : directive.arguments) {
      if (written.empty() || written == "_") continue;
      const std::size_t skip = written.starts_with("*.") ? 2 : written.starts_with('.') ? 1 : 0;
      const std::string name = lowered(written.substr(skip));
      std::string normal;
      if (name.find_first_of("~*$") != std::string::npos || !normalise_host(name, normal) || normal != name ||
          !is_host(name)) {
        notes.add(directive,
                  fmt::format("the name '{}' is left out: hosts are names, or start with *.", written));
        lost_name = &directive;
        continue;
      }
      if (skip < 2) hosts.push_back(name);
      if (skip > 0) hosts.push_back("*." + name);
    }
  }
  return hosts;
}

}  // namespace

ServerNames read_server_names(const std::vector<Server>& servers, Notes& notes) {
  ServerNames names;
  for (const ListenPort& port : read_listen_ports(servers, notes)) {
    const std::string scheme = port.has_tls ? "https" : "http";
    const auto claim = [&](ServerByScheme& holders, std::size_t server, const std::string& what) {
      const std::size_t holder = holders.try_emplace(scheme, server).first->second;
      if (holder == server) return;
      notes.add(
          *servers[server].directive,
          fmt::format(
              "a policy cannot tell ports apart, so {} requests for {} get the routes of the server at {}",
              scheme, what, place_of(*servers[holder].directive)));
    };
    claim(names.defaults, port.marked_default.value_or(port.servers.front()), "unlisted hosts");
    std::set<std::string> on_port;  // nginx ignores a name that an earlier server has
    for (const std::size_t server : port.servers) {
      const Directive* lost_name = nullptr;
      for (const std::string& host : hosts_of(*servers[server].directive, lost_name, notes)) {
        if (on_port.insert(host).second) claim(names.by_host[host], server, host);
      }
      if (lost_name != nullptr && server != names.defaults[scheme])
        names.lost_names.try_emplace(names.defaults[scheme], lost_name);
    }
  }
  return names;
}

}  // namespace rlbpf::nginx
