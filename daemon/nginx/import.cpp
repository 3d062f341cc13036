#include "nginx/import.hpp"

#include <algorithm>

#include "nginx/locations.hpp"
#include "nginx/policy_text.hpp"
#include "nginx/server_names.hpp"
#include "nginx/servers.hpp"
#include "policy/bounds.hpp"
#include "policy/parse.hpp"

namespace rlbpf::nginx {
namespace {

// A file from conf.d has no http block around it.
const std::vector<Directive>& http_block_of(const Config& config) {
  const auto http = std::ranges::find(config.directives, "http", &Directive::name);
  return http == config.directives.end() ? config.directives : http->block;
}

Result<std::string> translate(const std::vector<Directive>& http, Notes& notes) {
  Zones zones(http, notes);
  Upstreams upstreams;
  std::vector<Server> servers;
  for (const Directive& directive : http) {
    if (directive.name == "limit_req_zone" || directive.name == "limit_conn_zone")
      RLBPF_CHECK(zones.declare(directive));
    if (directive.name == "upstream") upstreams[lowered(first_argument(directive))] = &directive;
    if (directive.name == "server") servers.push_back({&directive});
    if (directive.name == "map" && directive.arguments.size() != 2)
      return refuse(directive, "map needs a source and a variable");
  }
  // A fragment without a server is read as the inside of one.
  Directive whole{.name = "server"};
  if (servers.empty()) {
    whole = {"server", {}, http, true, http.empty() ? "" : http[0].file, http.empty() ? 1 : http[0].line};
    servers.push_back({&whole});
  } else if (const auto stray = std::ranges::find(http, "location", &Directive::name); stray != http.end()) {
    return refuse(*stray, "location is not allowed outside a server");
  }

  const auto scope = Scope().enter(http, notes);
  RLBPF_CHECK(scope);
  // Checked here too, since every server may have its own instead.
  for (const LimitSettings* settings : {&scope->requests, &scope->connections}) {
    for (const Directive* use : settings->uses) RLBPF_CHECK(zones.use(*use, ""));
  }
  LocationReader reader(zones, std::move(upstreams), notes);
  std::size_t budget = bounds::kRoutes;
  ServerNames names = read_server_names(servers, notes);
  for (std::size_t i = 0; i < servers.size(); ++i) {
    Server& server = servers[i];
    const auto root = reader.read_server(*server.directive, *scope, names.lost_names[i]);
    RLBPF_CHECK(root);
    auto routes = routes_of(*root, budget, notes);
    RLBPF_CHECK(routes);
    server.routes = simplified(std::move(*routes));
  }
  zones.note_unused();
  if (zones.is_empty())
    notes.add(*servers[0].directive, "the configuration has no limit_req_zone or limit_conn_zone");
  return policy_text(sites_of(servers, std::move(names), notes), zones.limits(), reader.client_ip(), notes);
}

}  // namespace

Result<Import> import_policy(const Config& config) {
  Notes notes;
  for (const Directive& directive : config.directives) {
    if (directive.name == "stream" || directive.name == "mail")
      notes.add(directive,
                fmt::format("the {} block is not carried over; see a policy's `packets`", directive.name));
  }
  const auto body = translate(http_block_of(config), notes);
  RLBPF_CHECK(body);

  Import import{
      "# The limits of an nginx configuration, with its plain proxy_pass and return directives.\n"
      "# A request with no upstream or response here goes to --upstream, which can be nginx.\n",
      config.notes};
  for (std::string& note : notes.lines()) import.notes.push_back(std::move(note));
  if (!import.notes.empty()) import.policy += "#\n# What differs from nginx:\n";
  for (const std::string& note : import.notes) import.policy += "#   " + printable(note, 1000) + "\n";
  import.policy += *body;

  const Bundle bundle = bundle_of_text("policy", import.policy);
  Diagnostics diagnostics;
  if (!parse_policy(Inputs::sealed(bundle), diagnostics))
    return fail("the configuration does not make a valid policy:\n{}", diagnostics.to_string());
  return import;
}

}  // namespace rlbpf::nginx
