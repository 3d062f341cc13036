#include <algorithm>

#include "base/text.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

bool is_known_from_descriptors(const KeyPart& part) {
  using enum KeyPart::Kind;
  return part.kind == descriptor || part.kind == ip || part.kind == global || part.kind == asn ||
         part.kind == country;
}

// What the limit needs that a call of the rate limit service lacks. Empty if nothing.
std::string need_beyond_call(const Limit& limit, const RouteTerms& terms) {
  if (const auto part = std::ranges::find_if_not(limit.key, is_known_from_descriptors);
      part != limit.key.end())
    return fmt::format("counts by {}, but a call has only descriptor:NAME, ip, global, asn and country",
                       printable(part->to_string()));
  if (limit.algorithm == Algorithm::concurrency)
    return "counts requests in flight, but a call never tells when one ends";
  if (terms.wait.value_or(limit.wait) > 0) return "has wait, but a call is answered at once";
  if (limit.counted) return "has count, but a call never tells the response's status";
  if (!limit.when.empty() || !limit.unless.empty()) return "has when or unless, which test an HTTP request";
  if (terms.cost.value_or(limit.cost).source != Cost::Source::fixed)
    return "takes its cost from a request or a response, but a call has only hits_addend";
  return {};
}

}  // namespace

RouteMatch read_domain_match(const Value& match) {
  for (const auto& [name, value] : match.entries()) {
    if (name.text() != "domain")
      name.error(
          "does not go with domain, which is that of Envoy's rate limit service; a site's name belongs in "
          "hosts");
  }
  RouteMatch out;
  const std::vector<Value> items = match["domain"].items();
  if (items.empty()) match["domain"].error("is empty; name the domain that Envoy sends");
  for (const Value& item : items) {
    const auto name = item.text();
    if (name == "") item.error("is empty");
    if (name && name->contains('*')) item.warning("* stands for itself here; list the domains");
    out.domains.push_back(name.value_or(""));
  }
  return out;
}

void check_domain_route(const Value& item, const Route& route, const Policy& policy) {
  for (const std::string_view field : {"upstream", "respond", "jwt"}) {
    if (item.has(field)) item[field].error("is for HTTP requests, which a route with a domain never matches");
  }
  if (item["path_readings"]) item["path_readings"].warning("has no effect on a route with a domain");
  for (std::size_t i = 0; i < route.limits.size(); ++i) {
    const Limit& limit = policy.limits[route.limits[i]];
    const std::string need = need_beyond_call(limit, route.terms.empty() ? RouteTerms() : route.terms[i]);
    if (!need.empty())
      item["limits"].error(fmt::format("the limit '{}' cannot serve a domain: it {}", limit.name, need));
  }
}

}  // namespace rlbpf
