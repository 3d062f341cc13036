#include "policy/security_policy.hpp"

#include <algorithm>
#include <cmath>
#include <set>

#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

using PathKind = RouteMatch::PathKind;
using Names = std::vector<std::string_view>;

const Names kOtherEngines{"coraza",         "bot",  "ip_reputation", "api_key", "hmac_sign",
                          "http_signature", "jwks", "xfcc",          "graphql", "openapi"};
const Names kTuningFields{"timeout",
                          "log_level",
                          "sampling_rate",
                          "max_request_body_bytes",
                          "max_response_body_bytes",
                          "max_header_bytes",
                          "inspect_request_body",
                          "inspect_response_body"};
constexpr const char* kLacking = "is a security control that rlbpf lacks; keep Shield for it, or remove it";

Names with(Names names, const Names& more) {
  names.insert(names.end(), more.begin(), more.end());
  return names;
}

// Lower comes first.
std::pair<int, std::ptrdiff_t> rank_of(const Route& route) {
  switch (route.match.path_kind) {
    case PathKind::literal: return {0, 0};
    case PathKind::regex: return {1, 0};
    case PathKind::prefix: return {2, -std::ssize(route.match.paths.front())};
    default: return {3, 0};
  }
}

RouteMatch read_shield_match(const Value& match) {
  match.allow_fields({"path_exact", "path_prefix", "path_regex", "methods", "content_type", "headers"});
  RouteMatch out;
  // For Shield an empty list matches everything.
  read_request_filters(match, &Value::items, out);
  for (const auto& [field, kind] : {std::pair("path_exact", PathKind::literal),
                                    {"path_prefix", PathKind::prefix},
                                    {"path_regex", PathKind::regex}}) {
    if (match[field].text().value_or("").empty()) continue;
    if (out.path_kind != PathKind::any) match.error("use only one of path_exact, path_prefix and path_regex");
    out.path_kind = kind;
    if (kind == PathKind::regex) {
      out.path_regex = read_path_regex(match[field]);
    } else {
      out.paths = {read_path(match[field], kind)};
    }
  }
  return out;
}

// From what a route matches, not where it stands, so that its counters outlast a reordering.
std::string describe(const Value& match, const RouteMatch& read) {
  const std::string path =
      read.path_kind == PathKind::regex ? match["path_regex"].text().value_or("") : join(read.paths, "");
  return join(read.methods, " ") + " " + (path.empty() || path == "/" ? "all" : path);
}

class Translator {
 public:
  Translator(Inputs& inputs, Policy& policy) : inputs_(inputs), policy_(policy) {
    for (const Limit& limit : policy.limits) names_.insert(limit.name);
  }

  void read(const Value& root) {
    root.allow_fields({"apiVersion", "kind", "metadata", "spec"});
    root["apiVersion"].required().choice<int>({"sentinel.elchi.io/v1"});
    root["kind"].required().choice<int>({"SecurityPolicy"});
    const Value spec = root["spec"];
    spec.required().allow_fields({"defaults", "domains", "exclude"});
    for (const Value& path : spec["exclude"].items()) excluded_.push_back(read_path(path, PathKind::literal));
    const Route defaults = inherit({.implied = true,
                                    .path_readings = policy_.path_readings,
                                    .mode = Mode::block,
                                    .response = policy_.response},
                                   spec["defaults"], root["metadata"]["name"].text().value_or("defaults"));
    for (const Value& domain : spec["domains"].items()) read_domain(domain, defaults);
  }

  void finish(const Value& root) {
    if (!excluded_.empty()) {
      policy_.routes.push_back({.origin = root.origin(),
                                .implied = true,
                                .match = {.path_kind = PathKind::literal, .paths = excluded_},
                                .response = policy_.response});
    }
    std::ranges::stable_sort(sites_, {}, &Site::rank);
    std::size_t pairs = 0;
    for (const Site& site : sites_) {
      if (policy_.routes.size() + site.routes->size() > bounds::kRoutes)
        return root.error(fmt::format("makes more than the limit of {} routes", bounds::kRoutes));
      for (const Route& route : *site.routes) {
        policy_.routes.emplace_back(route).match.hosts = site.hosts;
        if (!count_route_pairs(policy_.routes.back().match, root, pairs)) return;
      }
    }
  }

 private:
  // Hosts of one rank, and the routes of their domain, which end with one that takes every request.
  struct Site {
    std::ptrdiff_t rank = 0;
    std::vector<std::string> hosts;
    std::shared_ptr<const std::vector<Route>> routes;
  };

  void read_domain(const Value& domain, const Route& defaults) {
    domain.allow_fields({"hosts", "policy", "routes"});
    const std::vector<std::string> hosts = read_hosts(domain["hosts"].required());
    if (hosts.empty()) return;
    Route fallback = inherit(defaults, domain["policy"], hosts.front());
    fallback.origin = domain.origin();

    const auto routes = std::make_shared<std::vector<Route>>();
    for (const Value& item : domain["routes"].items()) {
      item.allow_fields({"match", "policy"});
      RouteMatch match = read_shield_match(item["match"]);
      Route& route = routes->emplace_back(
          inherit(fallback, item["policy"], hosts.front() + " " + describe(item["match"], match)));
      route.origin = item.origin();
      route.implied = false;
      route.match = std::move(match);
    }
    std::ranges::stable_sort(*routes, {}, rank_of);
    routes->push_back(std::move(fallback));

    Site exact{.rank = std::numeric_limits<std::ptrdiff_t>::min(), .routes = routes};
    for (const std::string& host : std::set(hosts.begin(), hosts.end())) {
      if (const auto [first, is_new] = owners_.try_emplace(host, domain.origin()); !is_new) {
        domain["hosts"].error(
            fmt::format("'{}' is already in the domain at {}", host, first->second.to_string()));
      } else if (host.starts_with('*')) {
        sites_.push_back({-std::ssize(host), {host}, routes});
      } else {
        exact.hosts.push_back(host);
      }
    }
    if (!exact.hosts.empty()) sites_.push_back(std::move(exact));
  }

  // Field by field, but `engines` as a whole.
  Route inherit(Route route, const Value& settings, const std::string& scope) {
    settings.allow_fields(with({"mode", "fail_mode", "engines", "checks"}, kTuningFields));
    if (settings["checks"] && (!settings["checks"].is_map() || !settings["checks"].entries().empty()))
      settings["checks"].error(kLacking);
    for (const std::string_view field : kTuningFields) {
      if (settings[field]) settings[field].warning("tunes Shield, and has no effect here");
    }
    if (const auto mode = settings["mode"].choice<Mode>(kModeNames)) route.mode = mode;
    if (const auto closes = settings["fail_mode"].choice<bool>({"fail_open", "fail_close"}))
      route.fail_mode = *closes ? FailMode::close : FailMode::open;

    const Value engines = settings["engines"];
    if (!engines) return route;
    engines.allow_fields(with({"rate_limit", "jwt"}, kOtherEngines));
    for (const std::string_view engine : kOtherEngines) {
      if (engines.has(engine)) engines[engine].error(kLacking);
    }
    route.jwt = engines.has("jwt") ? read_jwt(engines["jwt"], inputs_) : nullptr;
    route.limits.clear();
    if (engines.has("rate_limit")) {
      route.limits.push_back(policy_.limits.size());
      policy_.limits.push_back(read_rate_limit(engines["rate_limit"], scope));
    }
    return route;
  }

  Limit read_rate_limit(const Value& block, const std::string& scope) {
    block.allow_fields({"requests_per_second", "burst", "key", "header"});
    Limit limit{.origin = block.origin(), .name = unused_name(scope), .sync = Sync::exact};
    // A plain number, in which "1.667" groups no thousands.
    const auto rate =
        block["requests_per_second"].required().parsed([](std::string_view text) -> Result<Rate> {
          const auto count = parse_number<double>(text);
          if (!count || !std::isfinite(*count) || *count < 0)
            return parse_usable_rate(std::string(text) + "/s");
          RLBPF_CHECK(check_window(Algorithm::token_bucket, {*count}, {}));
          return Rate{*count};
        });
    limit.windows = {block["burst"].text().value_or("0") == "0"
                         ? Window::of(rate.value_or(Rate{1}))
                         : read_bucket(rate.value_or(Rate{1}), block["burst"])};
    constexpr std::array kKinds{KeyPart::Kind::ip, KeyPart::Kind::host, KeyPart::Kind::header};
    limit.key = {{kKinds.at(block["key"].choice<std::size_t>({"ip", "host", "header"}).value_or(0))}};
    if (limit.key.front().is_secret()) limit.key.front().name = read_header_name(block["header"].required());
    return limit;
  }

  std::string unused_name(std::string_view scope) {
    std::string base;
    for (const char c : scope.substr(0, bounds::kNameLength - 16)) {
      if (c == '*' && base.empty()) base = "any";
      if (is_alphanumeric(c) || c == '.' || c == '-') {
        base += c;
      } else if (c != '*' && !base.ends_with('_')) {
        base += '_';
      }
    }
    if (base.ends_with('_') || base.empty())
      base = base.size() > 1 ? base.substr(0, base.size() - 1) : "defaults";
    std::string name = base;
    while (!names_.insert(name).second) name = fmt::format("{}-{}", base, ++repeats_[base] + 1);
    return name;
  }

  Inputs& inputs_;
  Policy& policy_;
  std::vector<std::string> excluded_;
  std::vector<Site> sites_;
  std::map<std::string, Origin> owners_;
  std::set<std::string> names_;
  std::map<std::string, int> repeats_;
};

}  // namespace

bool is_security_policy(const Node& document) {
  return document.find("apiVersion") != nullptr || document.find("kind") != nullptr;
}

void read_security_policies(const std::vector<NodePtr>& documents, Inputs& inputs, Policy& policy,
                            Diagnostics& diagnostics) {
  if (documents.empty()) return;
  Translator translator(inputs, policy);
  for (const NodePtr& document : documents) translator.read(Value(*document, diagnostics));
  translator.finish(Value(*documents.front(), diagnostics));
}

}  // namespace rlbpf
