#include "replay/log_gaps.hpp"

#include <algorithm>
#include <utility>

#include "base/text.hpp"
#include "control/wording.hpp"

namespace rlbpf {
namespace {

// The header that a part of a key is read from, if any.
std::string header_of(const KeyPart& part) {
  return part.kind == KeyPart::Kind::cookie ? "cookie"
         : !part.header_name().empty()      ? lowered(part.header_name())
                                            : "";
}

std::vector<std::string> headers_of(const RouteMatch& match) {
  std::vector<std::string> names;
  names.reserve(match.headers.size() + 1);
  for (const HeaderTest& test : match.headers) names.push_back(lowered(test.name));
  if (!match.content_types.empty()) names.emplace_back("content-type");
  return names;
}

// `visit` gets the match of each route and each condition of a limit, and whose it is.
template <typename Visit>
void for_each_match(const Policy& policy, Visit visit) {
  for (const Limit& limit : policy.limits) {
    for (const RouteMatch& match : limit.when) visit(match, limit.name);
    for (const RouteMatch& match : limit.unless) visit(match, limit.name);
  }
  for (const Route& route : policy.routes) visit(route.match, "the route at " + route.origin.to_string());
}

// `visit` gets each cost that a route charges, and its limit's name.
template <typename AnyPolicy, typename Visit>
void for_each_cost(AnyPolicy& policy, Visit visit) {
  for (auto& route : policy.routes) {
    for (std::size_t i = 0; i < route.limits.size(); ++i) {
      auto& limit = policy.limits[route.limits[i]];
      visit(!route.terms.empty() && route.terms[i].cost ? *route.terms[i].cost : limit.cost, limit.name);
    }
  }
}

void add_once(std::vector<std::string>& notes, std::string note) {
  constexpr std::size_t kMostNotes = 20;
  if (notes.size() < kMostNotes && std::ranges::count(notes, note) == 0) notes.push_back(std::move(note));
}

std::string describe_cost_gap(const Cost& cost, const std::string& limit) {
  return fmt::format("{} needs {}, which the log lacks; each request costs its reserve of {}", limit,
                     join(describe_sources(cost), " + "), cost.amount);
}

bool lacks(const LogContents& seen, const Cost& cost) {
  switch (cost.source) {
    case Cost::Source::header: return !seen.headers.contains(lowered(cost.names.front()));
    case Cost::Source::request_bytes: return !seen.request_bytes;
    case Cost::Source::response_bytes: return !seen.response_bytes;
    default: return false;
  }
}

bool lacks(const LogContents& seen, const KeyPart& part) {
  const std::string header = header_of(part);
  return part.kind == KeyPart::Kind::claim || part.is_in_body() ||
         (part.kind == KeyPart::Kind::query && !seen.query) ||
         (!header.empty() && !seen.headers.contains(header));
}

// No log holds a figure from the response. A header that never comes leaves the reserve, and reads no body.
void keep_to_reserves(Policy& policy, std::vector<std::string>& notes) {
  for_each_cost(policy, [&](const Cost& cost, const std::string& limit) {
    if (cost.is_from_response() && !cost.names.empty()) add_once(notes, describe_cost_gap(cost, limit));
  });
  for_each_cost(policy, [](Cost& cost, const std::string&) {
    if (cost.source == Cost::Source::response_json) cost.source = Cost::Source::response_header;
  });
}

}  // namespace

std::vector<std::string> adapt_to_logs(Policy& policy) {
  std::vector<std::string> notes;
  bool watches = false;
  bool checks_tokens = false;
  const auto enforce = [&](auto& mode) {
    if (mode != Mode::detect && mode != Mode::shadow) return;
    mode = Mode::block;
    watches = true;
  };
  enforce(policy.mode);
  for_each_match(policy, [&](const RouteMatch& match, const std::string&) {
    if (match.is_https.has_value()) add_once(notes, "every request is taken to have come by https");
  });
  keep_to_reserves(policy, notes);
  for (Route& route : policy.routes) {
    enforce(route.mode);
    checks_tokens |= std::exchange(route.jwt, nullptr) != nullptr;
  }
  for (Limit& limit : policy.limits) {
    enforce(limit.mode);
    limit.missing_key = limit.missing_key == MissingKey::reject ? MissingKey::skip : limit.missing_key;
    if (limit.algorithm == Algorithm::concurrency)
      notes.push_back(
          fmt::format("{} needs to know how long requests overlap, so it is not simulated", limit.name));
  }
  if (watches) notes.emplace_back("detect and shadow are replayed as block");
  if (checks_tokens) notes.emplace_back("a log holds no tokens, so jwt is not checked");
  if (!policy.enabled) notes.emplace_back("the policy is not enabled, so it limits nothing");
  if (!policy.packets.empty())
    notes.emplace_back("a log holds no packets, so packet rules are not simulated");
  if (!policy.domains.empty() ||
      std::ranges::any_of(policy.routes, [](const Route& route) { return !route.match.domains.empty(); }))
    notes.emplace_back(
        "a log holds no descriptors, so the domains of Envoy's rate limit service are not simulated");
  return notes;
}

bool reads_logged_headers(const Policy& policy) {
  bool reads = !policy.client_ip.trusted_proxies.empty() || policy.client_ip.trusted_hops > 0U;
  for_each_match(policy,
                 [&](const RouteMatch& match, const std::string&) { reads |= !headers_of(match).empty(); });
  for_each_cost(policy,
                [&](const Cost& cost, const std::string&) { reads |= cost.source == Cost::Source::header; });
  for (const Limit& limit : policy.limits)
    reads |= std::ranges::any_of(limit.key, [](const KeyPart& part) { return !header_of(part).empty(); });
  return reads;
}

std::vector<std::string> find_log_gaps(const Policy& policy, const LogContents& seen) {
  std::vector<std::string> notes;
  const auto note = [&](const std::string& who, std::string_view what, std::string_view remedy = "") {
    add_once(notes, printable(fmt::format("{} needs {}, which the log lacks{}", who, what, remedy)));
  };
  const auto note_host = [&](const std::string& who) {
    if (!seen.host) note(who, "the host", "; --host gives one");
  };
  if (seen.trusted_proxy && !seen.headers.contains(lowered(policy.client_ip.header)))
    note("client_ip", policy.client_ip.header);
  for (const Limit& limit : policy.limits) {
    for (const KeyPart& part : limit.key) {
      if (part.kind == KeyPart::Kind::host) note_host(limit.name);
      if (lacks(seen, part)) note(limit.name, part.to_string());
    }
    if (limit.counted && !seen.status)
      note(limit.name, "the status", "; what a request reserves stays charged");
  }
  for_each_cost(policy, [&](const Cost& cost, const std::string& limit) {
    if (lacks(seen, cost)) add_once(notes, describe_cost_gap(cost, limit));
  });
  for_each_match(policy, [&](const RouteMatch& match, const std::string& who) {
    if (!match.hosts.empty() && match.hosts.front() != "*") note_host(who);
    if (!match.query.empty() && !seen.query) note(who, "the query");
    if (!match.claims.empty()) note(who, "a token's claims");
    for (const std::string& header : headers_of(match)) {
      if (!seen.headers.contains(header)) note(who, "the header " + header);
    }
  });
  return notes;
}

}  // namespace rlbpf
