#include "policy/parse.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "policy/address_list.hpp"
#include "policy/bounds.hpp"
#include "policy/envoy_files.hpp"
#include "policy/sections.hpp"
#include "policy/security_policy.hpp"
#include "policy/variables.hpp"

namespace rlbpf {
namespace {

// Several documents make one policy: lists are joined and maps merged, and a value may be set once.
NodePtr merge_nodes(const NodePtr& first, const NodePtr& second, std::string_view field, int depth,
                    Diagnostics& diagnostics) {
  const bool same_kind = first->kind == second->kind;
  if (second->kind == Node::Kind::null) return first;
  if (first->kind == Node::Kind::null) return second;
  if (same_kind && first->kind == Node::Kind::scalar && first->text == second->text) return first;
  if (!same_kind || first->kind == Node::Kind::scalar || depth > 1) {
    diagnostics.error(second->position, field,
                      fmt::format("already set at {}:{}", first->position.file, first->position.line));
    return first;
  }
  auto merged = std::make_shared<Node>(*first);
  for (std::size_t i = 0; i < second->items.size(); ++i) {
    if (first->kind == Node::Kind::map) {
      const std::string& name = second->keys[i]->text;
      const auto twin = std::ranges::find(first->keys, name, &Node::text);
      if (twin != first->keys.end()) {
        NodePtr& item = merged->items[twin - first->keys.begin()];
        item = merge_nodes(item, second->items[i], name, depth + 1, diagnostics);
        continue;
      }
      merged->keys.push_back(second->keys[i]);
    }
    merged->items.push_back(second->items[i]);
  }
  return merged;
}

// The addresses that the policy itself lists, and then those of the files that it names.
std::vector<Prefix> read_addresses(const Value& listed, const Value& files, ListPurpose purpose,
                                   Inputs& inputs) {
  std::vector<Prefix> addresses = listed.prefixes();
  for (const Value& item : files.items()) {
    const std::string path = item.text().value_or("");
    if (path.empty()) continue;
    if (const auto file = inputs.file(path, item.position().file)) {
      read_address_list({file->first, file->second, purpose, !inputs.reads_host()}, addresses,
                        item.diagnostics());
    } else {
      item.error(file.error());
    }
  }
  return addresses;
}

ClientIpRule read_client_ip(const Value& section, Inputs& inputs) {
  section.allow_fields({"trusted_proxies", "trusted_proxy_files", "header", "pick", "trusted_hops"});
  ClientIpRule rule{
      .origin = section.origin(),
      .trusted_proxies = read_addresses(section["trusted_proxies"], section["trusted_proxy_files"],
                                        ListPurpose::trusted_proxies, inputs)};
  // With hops and no proxies, every peer is trusted. A download that came back empty must not bring that
  // about.
  if (rule.trusted_proxies.empty() && section["trusted_hops"] &&
      !section["trusted_proxy_files"].items().empty())
    section["trusted_proxy_files"].error("the files hold no address, so trusted_hops would trust every peer");
  if (section["header"]) rule.header = read_header_name(section["header"]);
  rule.leftmost = section["pick"].choice<bool>({"rightmost", "leftmost"}).value_or(false);
  rule.trusted_hops = section["trusted_hops"].count(0, 100);
  if (rule.trusted_hops && section["pick"]) section["pick"].error("use either pick or trusted_hops");
  return rule;
}

void read_native(const Value& root, Inputs& inputs, Policy& policy) {
  root.allow_fields({"version", "enabled", "mode", "fail_mode", "allow", "allow_files", "deny", "deny_files",
                     "ipv4_prefix", "ipv6_prefix", "client_ip", "packets", "limits", "routes", "response",
                     "path_readings", "geoip", "$schema"});
  if (!root.is_map()) return;
  if (!root["version"]) root["version"].error("is required; start the policy with 'version: 1'");
  if (const auto version = root["version"].parsed(parse_count); version && *version != 1) {
    root["version"].error(fmt::format("this rlbpf reads version 1, not {}", *version));
  }
  policy.enabled = root["enabled"].boolean().value_or(true);
  policy.mode = root["mode"].choice<Mode>(kModeNames).value_or(Mode::block);
  policy.fail_mode = root["fail_mode"].choice<FailMode>(kFailModeNames).value_or(FailMode::local);
  policy.allow = read_addresses(root["allow"], root["allow_files"], ListPurpose::allow, inputs);
  policy.deny = read_addresses(root["deny"], root["deny_files"], ListPurpose::deny, inputs);
  policy.ipv4_prefix = static_cast<int>(root["ipv4_prefix"].count(0, 32).value_or(32));
  policy.ipv6_prefix = static_cast<int>(root["ipv6_prefix"].count(0, 128).value_or(64));
  policy.client_ip = read_client_ip(root["client_ip"], inputs);
  policy.path_readings = read_path_readings(root["path_readings"], reading::kOptional);
  policy.response = read_response(root["response"], policy.response);
  policy.geoip = read_geoip(root["geoip"], inputs);
  read_packet_rules(root["packets"], policy);
  read_limits(root["limits"], inputs, policy);
  read_routes(root["routes"], inputs, policy);
  check_geoip_uses(policy, root.diagnostics());
}

}  // namespace

std::shared_ptr<Policy> parse_policy(Inputs inputs, Diagnostics& diagnostics) {
  const std::vector<NodePtr> documents = parse_documents(inputs, diagnostics);
  if (diagnostics.failed()) return nullptr;
  if (documents.empty()) {
    diagnostics.error({inputs.bundle().source, 1, 1}, {},
                      "the policy is empty; the least it needs is 'version: 1'");
    return nullptr;
  }
  auto policy = std::make_shared<Policy>();
  NodePtr native;
  std::vector<NodePtr> security_policies;
  std::vector<NodePtr> envoy_documents;
  for (const NodePtr& document : documents) {
    if (is_security_policy(*document)) {
      security_policies.push_back(document);
    } else if (is_envoy_document(*document)) {
      envoy_documents.push_back(document);
    } else {
      native = native ? merge_nodes(native, document, {}, 0, diagnostics) : document;
    }
  }
  if (native) read_native(Value(*native, diagnostics), inputs, *policy);
  read_security_policies(security_policies, inputs, *policy, diagnostics);
  read_envoy_documents(envoy_documents, inputs, *policy, diagnostics);
  return diagnostics.failed() ? nullptr : policy;
}

LoadedPolicy load_policy(const std::string& path, Diagnostics& diagnostics) {
  auto bundle = read_documents(path);
  if (!bundle) {
    diagnostics.error({}, {}, bundle.error());
    return {};
  }
  LoadedPolicy loaded{.bundle = std::move(*bundle)};
  loaded.policy = parse_policy(Inputs::from_host(loaded.bundle), diagnostics);
  return loaded;
}

}  // namespace rlbpf
