#include "nginx/scope.hpp"

#include <algorithm>
#include <map>
#include <set>

#include "base/address.hpp"
#include "nginx/condition.hpp"
#include "nginx/yaml_text.hpp"
#include "nginx/zones.hpp"

namespace rlbpf::nginx {
namespace {

Result<bool> read_flag(const Directive& directive) {
  const std::string word = lowered(first_argument(directive));
  if (word != "on" && word != "off") return refuse(directive, directive.name + " must be on or off");
  return word == "on";
}

// `name` is limit_req or limit_conn.
Result<> read_limit_settings(const std::vector<Directive>& block, const std::string& name,
                             LimitSettings& settings, Notes& notes) {
  std::set<std::string> zones;
  for (const Directive& directive : block) {
    if (!directive.name.starts_with(name)) continue;
    if (directive.name == name) {
      if (zones.empty()) settings.uses.clear();
      if (!zones.insert(zone_name_of(directive)).second)
        return refuse(directive, "the block uses this zone twice");
      settings.uses.push_back(&directive);
    } else if (directive.name == name + "_dry_run") {
      const auto flag = read_flag(directive);
      RLBPF_CHECK(flag);
      settings.is_dry_run = *flag;
    } else if (directive.name == name + "_status") {
      settings.status = parse_number<int>(first_argument(directive)).value_or(0);
      if (settings.status < 400 || settings.status > 599)
        return refuse(directive, "the status must be from 400 to 599");
      if (settings.status != 444) continue;
      notes.add(directive, "rlbpf answers 429, where 444 makes nginx close the connection");
      settings.status = 429;
    }
  }
  return {};
}

Result<> read_real_ip(const std::vector<Directive>& block, RealIp& real_ip) {
  std::vector<const Directive*> proxies;
  for (const Directive& directive : block) {
    if (directive.name == "set_real_ip_from") proxies.push_back(&directive);
    if (directive.name == "real_ip_header") real_ip.header = first_argument(directive);
    if (directive.name != "real_ip_recursive") continue;
    const auto flag = read_flag(directive);
    RLBPF_CHECK(flag);
    real_ip.is_recursive = *flag;
  }
  if (!proxies.empty()) real_ip.proxies = std::move(proxies);
  return {};
}

bool is_guard(const Directive& directive) {
  static const std::set<std::string_view> kGuards{
      "deny",    "auth_basic",  "auth_request",      "auth_jwt",    "if",
      "rewrite", "modsecurity", "ssl_verify_client", "limit_except"};
  return (kGuards.contains(directive.name) && first_argument(directive) != "off") ||
         directive.name.starts_with("access_by_lua") || directive.name.starts_with("rewrite_by_lua");
}

// Names what bears on limits or on who gets through, and has no place in a policy.
Result<> note_if_lost(const Directive& directive, Notes& notes) {
  static const std::map<std::string_view, std::string_view> kConsequences{
      {"rewrite", "the limits are those of the path that the client sent"},
      {"if", "requests are limited as if it did not hold"},
      {"error_page", "a refusal keeps its status, and the limits of the page's location do not apply"},
      {"limit_rate", "rlbpf does not pace responses"},
      {"proxy_limit_rate", "rlbpf does not pace responses"}};
  if (directive.name == "if" || directive.name == "limit_except") {
    for (const Directive& inner : directive.block) {
      if (inner.name.starts_with("limit_req") || inner.name.starts_with("limit_conn"))
        return refuse(inner, fmt::format("{} is not allowed in {}", inner.name, directive.name));
    }
  }
  if (const auto found = kConsequences.find(directive.name); found != kConsequences.end()) {
    if (first_argument(directive) != "0")
      notes.add(directive, fmt::format("'{}' is not carried over: {}", directive.name, found->second));
  } else if ((directive.name == "allow" || directive.name == "deny") && first_argument(directive) != "all") {
    notes.add(directive,
              fmt::format("'{}' is not carried over, and behind rlbpf nginx needs set_real_ip_from "
                          "to see the client's address",
                          directive.name));
  } else if (is_guard(directive) ||
             (directive.name == "merge_slashes" && first_argument(directive) == "off")) {
    notes.add(directive, fmt::format("'{}' is not carried over", directive.name));
  }
  return {};
}

}  // namespace

std::string RealIp::to_yaml(Notes& notes) const {
  std::vector<Prefix> trusted;
  for (const Directive* proxy : proxies) {
    if (header == "proxy_protocol" || !is_token(header)) {
      notes.add(*proxy, fmt::format("real_ip_header {} has no place in a policy; see docs/proxy.md", header));
      return {};
    }
    if (const auto prefix = Prefix::parse(first_argument(*proxy))) {
      trusted.push_back(*prefix);
    } else {
      notes.add(*proxy, "this proxy is left out: trusted_proxies takes only addresses");
    }
  }
  if (trusted.empty()) return {};
  return fmt::format("client_ip:\n  trusted_proxies: {}\n  header: {}\n{}", addresses_to_yaml(trusted),
                     yaml_scalar(header), is_recursive ? "" : "  trusted_hops: 1\n");
}

Result<Scope> Scope::enter(const std::vector<Directive>& block, Notes& notes) const {
  Scope inner = *this;
  RLBPF_CHECK(read_limit_settings(block, "limit_req", inner.requests, notes));
  RLBPF_CHECK(read_limit_settings(block, "limit_conn", inner.connections, notes));
  RLBPF_CHECK(read_real_ip(block, inner.real_ip));
  inner.handling.enter(block);
  inner.answer = nullptr;
  bool has_stopped = false;
  for (const Directive& directive : block) {
    RLBPF_CHECK(note_if_lost(directive, notes));
    if (is_guard(directive)) inner.guard = &directive;
    if (directive.name == "index") inner.index = &directive;
    inner.is_internal |= directive.name == "internal";
    has_stopped |= directive.name == "break" || inner.answer != nullptr;
    if (has_stopped) continue;
    if (directive.name == "if" || directive.name == "rewrite") inner.is_answer_certain = false;
    if (directive.name == "return") inner.answer = &directive;
  }
  return inner;
}

}  // namespace rlbpf::nginx
