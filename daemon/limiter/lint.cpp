#include "limiter/lint.hpp"

#include <netinet/in.h>

#include <algorithm>
#include <bit>
#include <functional>
#include <map>

#include "base/text.hpp"
#include "limiter/match_overlap.hpp"
#include "limiter/route_finder.hpp"
#include "policy/envoy_files.hpp"
#include "policy/key_directory.hpp"

namespace rlbpf {
namespace {

using PathKind = RouteMatch::PathKind;

// Another route's jwt may accept other tokens.
bool route_covers(const RouteMatch& outer, const RouteMatch& inner) {
  return outer.claims.empty() && match_covers(outer, inner);
}

bool rule_covers(const PacketRule& outer, const PacketRule& inner) {
  const auto range_covers = [](PortRange a, PortRange b) { return a.first <= b.first && b.last <= a.last; };
  constexpr std::size_t kMostCompared = 1'000'000;
  return (!outer.syn || outer.syn == inner.syn) && list_covers(outer.protocols, inner.protocols) &&
         list_covers(outer.ports, inner.ports, range_covers) &&
         (!outer.reply || outer.reply == inner.reply) && list_covers(outer.interfaces, inner.interfaces) &&
         list_covers(outer.source_ports, inner.source_ports, range_covers) &&
         list_covers(outer.destinations, inner.destinations, std::mem_fn(&Prefix::covers)) &&
         outer.sources.size() * inner.sources.size() <= kMostCompared &&
         list_covers(outer.sources, inner.sources, std::mem_fn(&Prefix::covers));
}

void lint_routes(const Policy& policy, Diagnostics& diagnostics) {
  const Router router(policy.routes);
  for (std::size_t index = 0; index < policy.routes.size(); ++index) {
    const Route& route = policy.routes[index];
    if (route.implied || !route.match.domains.empty()) continue;
    const RouteMatch& match = route.match;
    std::size_t cover = index;
    constexpr int kMostTried = 200;
    int tried = 0;
    router.for_candidates(match.hosts.empty() ? std::string_view() : match.hosts.front(),
                          match.paths.empty() ? std::string_view("/") : match.paths.front(),
                          [&](std::uint32_t earlier) {
                            if (earlier < cover && route_covers(policy.routes[earlier].match, match))
                              cover = earlier;
                            return earlier < cover && ++tried < kMostTried;
                          });
    if (cover == index) continue;
    diagnostics.warning(
        route.origin.position(), route.origin.field,
        fmt::format("unreachable: the route at {} comes first and matches all that this one does",
                    policy.routes[cover].origin.to_string()));
  }
}

void lint_domains(const Policy& policy, Diagnostics& diagnostics) {
  std::map<std::string_view, const Route*> owners;
  for (const Route& route : policy.routes) {
    for (const std::string& domain : route.match.domains) {
      const Route* first = owners.try_emplace(domain, &route).first->second;
      if (first == &route) continue;
      diagnostics.warning(route.origin.position(), route.origin.field,
                          fmt::format("unreachable for the domain '{}': the route at {} comes first",
                                      printable(domain), first->origin.to_string()));
    }
  }
}

// A mode is easily taken to be about limits alone.
void lint_tokens(const Policy& policy, Diagnostics& diagnostics) {
  for (const Route& route : policy.routes) {
    const Mode mode = route.mode.value_or(policy.mode);
    if (!route.jwt || mode == Mode::block) continue;
    diagnostics.warning(
        route.origin.position(), route.origin.field,
        fmt::format(
            "'mode: {0}' also lets requests pass this route's jwt with no valid token; to keep the check, "
            "give the route 'mode: block' and its limits 'mode: {0}'",
            name_of(mode, kModeNames)));
  }
}

// Warns of a path that is open under one reading and guarded under another, as with a public "/admin" before
// a guarded "/admin/".
void lint_open_paths(const Policy& policy, Diagnostics& diagnostics) {
  if (std::ranges::none_of(policy.routes, [](const Route& route) { return route.jwt != nullptr; })) return;
  const RouteFinder finder(policy.routes);
  MatchedRoutes found;
  for (const Route& route : policy.routes) {
    const RouteMatch& match = route.match;
    if (route.jwt || match.path_kind == PathKind::prefix) continue;
    for (const std::string& path : match.paths) {
      finder.find({.method = match.methods.empty() ? std::string_view("GET") : match.methods.front(),
                   .host = match.hosts.empty() ? std::string_view() : match.hosts.front(),
                   .path = path},
                  found);
      const auto guarded = std::ranges::find_if(
          found.others, [](const OtherRoute& other) { return other.route->jwt != nullptr; });
      if (found.own != &route || guarded == found.others.end()) continue;
      diagnostics.warning(
          route.origin.position(), route.origin.field,
          fmt::format("{} needs a token, as some backends read it as {} {}, which meets the route at {}; "
                      "if yours does not, take '{}' out of that route's path_readings",
                      printable(path), guarded->method, printable(guarded->path),
                      guarded->route->origin.to_string(),
                      reading::kNames.at(std::countr_zero(guarded->kinds))));
    }
  }
}

// A rule that names port 22 alone, or its sources, is taken to mean it.
void warn_of_own_traffic(const PacketRule& rule, std::span<const PacketRule> earlier,
                         Diagnostics& diagnostics) {
  constexpr std::uint16_t kSsh = 22;
  if (rule.mode != Mode::block || !rule.sources.empty() || !rule.source_ports.empty() || rule.reply == true)
    return;
  const auto meets = [&](std::uint8_t protocol) {
    return rule.protocols.empty() || std::ranges::count(rule.protocols, protocol) > 0;
  };
  const auto is_shielded = [&](PacketRule traffic) {
    traffic.interfaces = rule.interfaces;
    return std::ranges::any_of(earlier, [&](const PacketRule& each) { return rule_covers(each, traffic); });
  };
  const auto warn = [&](std::string message) {
    diagnostics.warning(rule.origin.position(), rule.origin.field, std::move(message));
  };
  const bool spans_ssh = rule.ports.empty() || std::ranges::any_of(rule.ports, [](PortRange range) {
                           return range.first <= kSsh && kSsh <= range.last && range.first != range.last;
                         });
  if (meets(IPPROTO_TCP) && spans_ssh &&
      !is_shielded({.protocols = {IPPROTO_TCP}, .ports = {{kSsh, kSsh}}, .syn = rule.syn, .reply = false}))
    warn("also limits SSH; name its ports, or put a rule for port 22 before it");
  if ((meets(IPPROTO_TCP) || meets(IPPROTO_UDP)) && rule.ports.empty() && !rule.reply && rule.syn != true &&
      !is_shielded({.protocols = rule.protocols, .syn = rule.syn, .reply = true}))
    warn(
        "also limits the replies to this host's own connections and DNS queries; add 'reply: false' to its "
        "match");
}

void lint_packet_rules(const Policy& policy, Diagnostics& diagnostics) {
  for (auto rule = policy.packets.begin(); rule != policy.packets.end(); ++rule) {
    const auto cover = std::find_if(policy.packets.begin(), rule,
                                    [&](const PacketRule& earlier) { return rule_covers(earlier, *rule); });
    if (cover == rule) {
      warn_of_own_traffic(*rule, {policy.packets.begin(), rule}, diagnostics);
      continue;
    }
    diagnostics.warning(
        rule->origin.position(), rule->origin.field,
        fmt::format("unreachable: the rule '{}' comes first and matches all that this one does",
                    cover->name));
  }
}

// `routes` name the limit.
void lint_conditions(const Limit& limit, std::span<const Route* const> routes, Diagnostics& diagnostics) {
  const auto warn = [&](std::string message) {
    diagnostics.warning(limit.origin.position(), limit.origin.field, std::move(message));
  };
  const auto is_exempt = [&](const RouteMatch& match) {
    return std::ranges::any_of(limit.unless,
                               [&](const RouteMatch& each) { return match_covers(each, match); });
  };
  for (const auto& [field, matches] : {std::pair("when", &limit.when), std::pair("unless", &limit.unless)}) {
    for (std::size_t i = 0; i < matches->size(); ++i) {
      const RouteMatch& match = (*matches)[i];
      const std::string name = matches->size() == 1 ? field : fmt::format("{}[{}]", field, i);
      if (std::ranges::all_of(routes,
                              [&](const Route* route) { return matches_exclude(route->match, match); })) {
        warn(fmt::format("'{}' never holds: no route that names this limit matches such a request", name));
      } else if (matches == &limit.when && is_exempt(match)) {
        warn(fmt::format("'{}' has no effect, as 'unless' matches all that it does", name));
      }
    }
  }
  if (std::ranges::all_of(routes, is_exempt, &Route::match))
    warn("'unless' matches all that this limit's routes do, so it limits nothing");
}

void lint_prefixes(const Policy& policy, const Limit& limit, Diagnostics& diagnostics) {
  if (!limit.ipv4_prefix && !limit.ipv6_prefix) return;
  const bool is_wider = limit.ipv4_prefix.value_or(policy.ipv4_prefix) < policy.ipv4_prefix ||
                        limit.ipv6_prefix.value_or(policy.ipv6_prefix) < policy.ipv6_prefix;
  if (std::ranges::count(limit.key, KeyPart::Kind::ip, &KeyPart::kind) == 0 &&
      limit.missing_key != MissingKey::ip) {
    diagnostics.warning(limit.origin.position(), limit.origin.field,
                        fmt::format("{} has no effect without ip in the key, or 'missing_key: ip'",
                                    limit.ipv4_prefix ? "ipv4_prefix" : "ipv6_prefix"));
  } else if (limit.ban && is_wider) {
    diagnostics.warning(
        limit.origin.position(), limit.origin.field,
        "a network shares this budget, but its ban hits each client that is refused, even one "
        "that did not spend it; put the ban on a limit with the policy's prefixes");
  }
}

void lint_limits(const Policy& policy, Diagnostics& diagnostics) {
  std::vector<std::vector<const Route*>> users(policy.limits.size());
  for (const Route& route : policy.routes) {
    for (const std::size_t index : route.limits) users[index].push_back(&route);
  }
  for (std::size_t index = 0; index < policy.limits.size(); ++index) {
    const Limit& limit = policy.limits[index];
    if (is_from_envoy_file(limit)) continue;
    const auto warn = [&](std::string message) {
      diagnostics.warning(limit.origin.position(), limit.origin.field, std::move(message));
    };
    // Only Envoy's configuration tells whether a client chooses a descriptor's value.
    const auto forgeable = std::ranges::find_if(limit.key, [](const KeyPart& part) {
      return part.is_forgeable() && part.kind != KeyPart::Kind::descriptor;
    });
    const bool made_up_keys_count =
        !limit.windows.empty() && (!limit.keys || limit.unknown_keys == UnknownKeys::use_default);
    const auto is_common = [](const KeyPart& part) {
      return part.kind == KeyPart::Kind::host || part.kind == KeyPart::Kind::global ||
             part.kind == KeyPart::Kind::asn || part.kind == KeyPart::Kind::country;
    };
    if (limit.ban && std::ranges::all_of(limit.key, is_common))
      warn(
          "all clients share this budget, so its ban also hits those who did not spend it; put the ban on a "
          "limit by ip");
    if (limit.keys && limit.keys->size() > 0 && limit.windows.empty() &&
        std::ranges::all_of(limit.keys->plans(), &std::vector<Window>::empty))
      warn("neither this limit nor its keys file gives a rate, so it counts nothing");
    lint_prefixes(policy, limit, diagnostics);
    if (!users[index].empty()) lint_conditions(limit, users[index], diagnostics);
    if (users[index].empty()) {
      warn("no route names this limit, so it limits nothing");
    } else if (forgeable != limit.key.end() && made_up_keys_count) {
      warn(
          fmt::format("the key {} is forgeable: each made-up value gets a fresh budget, which only an ip "
                      "limit on the same route, or a keys_file with unknown_keys, bounds",
                      forgeable->to_string()));
    }
  }
}

void lint_client_ip(const ClientIpRule& rule, Diagnostics& diagnostics) {
  const auto warn = [&](std::string message) {
    diagnostics.warning(rule.origin.position(), rule.origin.field, std::move(message));
  };
  if (rule.leftmost && !rule.trusted_proxies.empty()) {
    warn(
        "'pick: leftmost' makes the address forgeable, unless the outermost proxy replaces the client's own "
        "header");
  } else if (std::ranges::count(rule.trusted_proxies, 0, &Prefix::length) > 0 ||
             (rule.trusted_proxies.empty() && rule.trusted_hops.value_or(0) > 0)) {
    warn(
        "every peer is trusted, so the address is forgeable by whoever connects directly; list "
        "trusted_proxies");
  }
}

}  // namespace

void lint_policy(const Policy& policy, Diagnostics& diagnostics) {
  lint_client_ip(policy.client_ip, diagnostics);
  lint_packet_rules(policy, diagnostics);
  lint_limits(policy, diagnostics);
  lint_routes(policy, diagnostics);
  lint_domains(policy, diagnostics);
  lint_tokens(policy, diagnostics);
  lint_open_paths(policy, diagnostics);
}

}  // namespace rlbpf
