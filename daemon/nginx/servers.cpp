#include "nginx/servers.hpp"

#include <algorithm>
#include <map>
#include <set>
#include <tuple>

#include "nginx/server_names.hpp"

namespace rlbpf::nginx {
namespace {

// For each server, the first one that has the same routes.
std::vector<std::size_t> find_twins(const std::vector<Server>& servers) {
  using Shape = std::vector<std::tuple<bool, std::vector<std::string>, std::string, Outcome>>;
  std::map<Shape, std::size_t> firsts;
  std::vector<std::size_t> twins;
  for (const Server& server : servers) {
    Shape shape;
    for (const PathRoute& route : server.routes)
      shape.emplace_back(route.is_exact, route.paths, route.regex_text(), route.outcome);
    twins.push_back(firsts.try_emplace(std::move(shape), twins.size()).first->second);
  }
  return twins;
}

// Narrowest first.
std::vector<std::string> wildcards_over(const std::string& host) {
  std::vector<std::string> wildcards;
  for (auto dot = host.find('.', host.starts_with('*') ? 2 : 0); dot != std::string::npos;
       dot = host.find('.', dot + 1))
    wildcards.push_back("*" + host.substr(dot));
  return wildcards;
}

class SiteList {
 public:
  SiteList(const std::vector<Server>& servers, ServerNames names)
      : servers_(servers), names_(std::move(names)), twins_(find_twins(servers)) {
    for (const auto& [host, holders] : names_.by_host) {
      for (const auto& [scheme, server] : holders) {
        if (twins_[server] == twins_[next_server(host, scheme)]) continue;
        for (const std::string& wildcard : wildcards_over(host)) has_exceptions_.insert(wildcard);
      }
    }
    for (const auto& [host, holders] : names_.by_host) add(host, holders);
    add("", names_.defaults);
  }

  std::vector<Site> sites() const {
    std::vector<Site> sites;
    for (const auto& [key, group] : groups_) {
      const auto& [rank, twin, scheme] = key;
      Site site{group.hosts, scheme, servers_[*group.servers.begin()].routes};
      for (auto server = std::next(group.servers.begin()); server != group.servers.end(); ++server) {
        for (std::size_t i = 0; i < site.routes.size(); ++i) {
          const std::vector<std::string>& more = servers_[*server].routes[i].origins;
          site.routes[i].origins.insert(site.routes[i].origins.end(), more.begin(), more.end());
        }
      }
      if (!group.needs_last_route) site.routes.pop_back();
      sites.push_back(std::move(site));
    }
    return sites;
  }

 private:
  struct Group {
    std::vector<std::string> hosts;
    std::set<std::size_t> servers;
    bool needs_last_route = false;
  };

  // The server that would answer if the host were not listed.
  std::size_t next_server(const std::string& host, const std::string& scheme) const {
    for (const std::string& wildcard : wildcards_over(host)) {
      const auto found = names_.by_host.find(wildcard);
      if (found != names_.by_host.end() && found->second.contains(scheme)) return found->second.at(scheme);
    }
    return names_.defaults.at(scheme);
  }

  // A wildcard stands after the names that are exceptions to it, and the default server last.
  // A name stands with its own wildcard, so that they can share routes.
  std::size_t rank_of(const std::string& host) const {
    if (host.empty() || has_exceptions_.contains(host)) return SIZE_MAX - host.size();
    const std::string wildcard = "*." + host;
    const bool has_wildcard = names_.by_host.contains(wildcard) && has_exceptions_.contains(wildcard);
    return has_wildcard ? SIZE_MAX - wildcard.size() : 0;
  }

  // No host stands for the default server.
  void add(const std::string& host, const ServerByScheme& holders) {
    const bool suits_all_schemes = holders.size() == names_.defaults.size() &&
                                   twins_[holders.begin()->second] == twins_[holders.rbegin()->second];
    for (const auto& [scheme, server] : holders) {
      const Outcome& last = servers_[server].routes.back().outcome;
      bool needs_last_route = last != Outcome();
      if (!host.empty()) {
        const std::size_t next = next_server(host, scheme);
        if (twins_[next] == twins_[server]) continue;
        needs_last_route = servers_[next].routes.size() > 1 || servers_[next].routes.back().outcome != last;
      }
      Group& group = groups_[{rank_of(host), twins_[server], suits_all_schemes ? "" : scheme}];
      if (!host.empty() && (group.hosts.empty() || group.hosts.back() != host)) group.hosts.push_back(host);
      group.servers.insert(server);
      group.needs_last_route |= needs_last_route;
    }
  }

  const std::vector<Server>& servers_;
  ServerNames names_;
  std::vector<std::size_t> twins_;
  std::set<std::string> has_exceptions_;
  std::map<std::tuple<std::size_t, std::size_t, std::string>, Group> groups_;  // by rank, twin and scheme
};

// Sent to nginx's TLS port, a plain request misses its redirect; the other way round, the redirect loops.
void note_split_by_scheme(const std::vector<Server>& servers, const ServerNames& names, Notes& notes) {
  if (names.defaults.size() < 2) return;
  const auto check = [&](const ServerByScheme& holders) {
    const auto server_for = [&](const std::string& scheme) {
      return (holders.contains(scheme) ? holders : names.defaults).at(scheme);
    };
    const Server& plain = servers[server_for("http")];
    if (server_for("http") == server_for("https") ||
        std::ranges::none_of(plain.routes,
                             [](const PathRoute& route) { return route.outcome.answer.empty(); }))
      return;
    notes.add(*plain.directive,
              "--upstream is one address for http and https: in front of nginx, give this server's requests "
              "a route with scheme: http and nginx's plain port as its upstream");
  };
  if (names.by_host.empty()) check(names.defaults);
  for (const auto& [host, holders] : names.by_host) check(holders);
}

}  // namespace

std::vector<Site> sites_of(const std::vector<Server>& servers, ServerNames names, Notes& notes) {
  note_split_by_scheme(servers, names, notes);
  return SiteList(servers, std::move(names)).sites();
}

}  // namespace rlbpf::nginx
