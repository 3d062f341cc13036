#include "limiter/lint.hpp"

#include <netinet/in.h>
#include <re2/re2.h>

#include <algorithm>
#include <bit>
#include <functional>

#include "base/text.hpp"
#include "limiter/route_finder.hpp"
#include "policy/key_directory.hpp"

namespace rlbpf {
namespace {

using PathKind = RouteMatch::PathKind;

// For lists in which empty means everything: whether each item of `inner` lies within one of `outer`.
template <typename Item, typename Covers = std::equal_to<>>
bool list_covers(const std::vector<Item>& outer, const std::vector<Item>& inner, Covers covers = {}) {
  return outer.empty() || (!inner.empty() && std::ranges::all_of(inner, [&](const Item& item) {
           return std::ranges::any_of(outer, [&](const Item& wider) { return covers(wider, item); });
         }));
}

bool paths_cover(const RouteMatch& outer, const RouteMatch& inner) {
  if (outer.path_kind == PathKind::regex) {
    return inner.path_kind == PathKind::regex && inner.path_regex->pattern() == outer.path_regex->pattern();
  }
  if (outer.path_kind == PathKind::prefix && std::ranges::count(outer.paths, "/") > 0) return true;
  return list_covers(outer.paths, inner.paths, [&](const std::string& wider, const std::string& path) {
    if (outer.path_kind == PathKind::prefix) return path.starts_with(wider);
    if (inner.path_kind == PathKind::prefix) return false;
    return outer.path_kind == PathKind::pattern ? path_matches(wider, path) : wider == path;
  });
}

bool route_covers(const RouteMatch& outer, const RouteMatch& inner) {
  return outer.headers.empty() && (!outer.is_https || outer.is_https == inner.is_https) &&
         list_covers(outer.methods, inner.methods) && list_covers(outer.content_types, inner.content_types) &&
         paths_cover(outer, inner) &&
         (std::ranges::count(outer.hosts, "*") > 0 || list_covers(outer.hosts, inner.hosts, host_matches));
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
    if (route.implied) continue;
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

// As for a public page "/admin" before a guarded "/admin/".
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

void lint_limits(const Policy& policy, Diagnostics& diagnostics) {
  std::vector<bool> used(policy.limits.size());
  for (const Route& route : policy.routes) {
    for (const std::size_t index : route.limits) used[index] = true;
  }
  for (std::size_t index = 0; index < policy.limits.size(); ++index) {
    const Limit& limit = policy.limits[index];
    const auto warn = [&](std::string message) {
      diagnostics.warning(limit.origin.position(), limit.origin.field, std::move(message));
    };
    const auto forgeable = std::ranges::find_if(limit.key, &KeyPart::is_forgeable);
    const bool made_up_keys_count =
        !limit.windows.empty() && (!limit.keys || limit.unknown_keys == UnknownKeys::use_default);
    const auto is_common = [](const KeyPart& part) {
      return part.kind == KeyPart::Kind::host || part.kind == KeyPart::Kind::global;
    };
    if (limit.ban && std::ranges::all_of(limit.key, is_common))
      warn(
          "all clients share this budget, so its ban also hits those who did not spend it; put the ban on a "
          "limit by ip");
    if (limit.keys && limit.keys->size() > 0 && limit.windows.empty() &&
        std::ranges::all_of(limit.keys->plans(), &std::vector<Window>::empty))
      warn("neither this limit nor its keys file gives a rate, so it counts nothing");
    if (!used[index]) {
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
  lint_tokens(policy, diagnostics);
  lint_open_paths(policy, diagnostics);
}

}  // namespace rlbpf
