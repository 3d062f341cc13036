#include "policy/envoy_files.hpp"

#include <algorithm>
#include <array>
#include <map>
#include <set>

#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/descriptor_names.hpp"
#include "policy/descriptor_tree.hpp"
#include "policy/envoy_syntax.hpp"
#include "policy/security_policy.hpp"

namespace rlbpf {
namespace {

const std::vector<std::string_view> kEnvoyUnits{"second", "minute", "hour", "day", "week", "month", "year"};
constexpr std::array kEnvoyPeriods{kSecond, kMinute, kHour, kDay, kWeek, 30 * kDay, 365 * kDay};

class EnvoyReader {
 public:
  EnvoyReader(Inputs& inputs, Policy& policy) : inputs_(inputs), policy_(policy) {}

  void read(const Value& root) {
    envoy_syntax::allow_fields(root, {"domain", "descriptors", "name"});
    envoy_syntax::text(root["name"]);
    const std::string name = required_text(root["domain"]);
    if (name.empty()) return;
    if (domains_.size() == bounds::kDomains)
      return root.error(fmt::format("more than the limit of {} domains", bounds::kDomains));
    const DescriptorPath path = DescriptorPath::of_domain(name);
    Domain& domain = domains_[name];
    if (!domain.tree) {
      domain.origin = root["domain"].origin();
      // Each call brings the rate that takes this one's place.
      domain.tree =
          std::make_shared<DescriptorTree>(add_limit(root["domain"], path.for_overrides(), {1, kSecond}));
      policy_.domains[name] = domain.tree;
    } else if (!parse_boolean(inputs_.variable("MERGE_DOMAIN_CONFIG").value_or("")).value_or(false)) {
      return root["domain"].error(
          fmt::format("'{}' is already the domain at {}; to join the two, set MERGE_DOMAIN_CONFIG=true",
                      printable(name), domain.origin.to_string()));
    }
    read_children(root, domain, DescriptorTree::kRoot, path);
  }

  void finish(Diagnostics& diagnostics) {
    name_descriptor_limits(paths_, policy_, diagnostics);
    for (const auto& [name, domain] : domains_) {
      for (const auto& [replaced, where] : domain.replaced) {
        if (!domain.rule_names.contains(replaced))
          where.warning(fmt::format("no rate_limit of this domain has the name '{}'", printable(replaced)));
      }
    }
    for (const Route& route : policy_.routes) {
      for (const std::string& name : route.match.domains) {
        if (const auto file = domains_.find(name); file != domains_.end())
          diagnostics.error(route.origin.position(), route.origin.field,
                            fmt::format("'{}' is also the domain at {}; keep one of the two", printable(name),
                                        file->second.origin.to_string()));
      }
    }
  }

 private:
  struct Domain {
    Origin origin;
    std::shared_ptr<DescriptorTree> tree;
    std::set<std::string> rule_names;
    std::map<std::string, Value> replaced;
  };

  static std::string required_text(const Value& field) {
    const std::size_t errors = field.diagnostics().error_count();
    std::string text = envoy_syntax::text(field);
    if (text.empty() && field.diagnostics().error_count() == errors)
      field.error("is required, and must not be empty");
    return text;
  }

  void read_children(const Value& parent, Domain& domain, DescriptorTree::Id id, const DescriptorPath& path) {
    for (const Value& node : envoy_syntax::items(parent["descriptors"])) {
      if (node.diagnostics().saturated()) return;
      read_node(node, domain, id, path);
    }
  }

  void read_node(const Value& node, Domain& domain, DescriptorTree::Id parent, const DescriptorPath& above) {
    envoy_syntax::allow_fields(
        node, {"key", "value", "rate_limit", "descriptors", "shadow_mode", "quota_mode", "share_threshold",
               "detailed_metric", "value_to_metric", "metadata"});
    DescriptorTree::Branch branch{.key = required_text(node["key"]),
                                  .value = envoy_syntax::text(node["value"]),
                                  .shares_threshold = envoy_syntax::flag(node["share_threshold"])};
    if (branch.key.contains('*')) node["key"].warning("* stands for itself in a key");
    if (branch.shares_threshold && !branch.value.contains('*'))
      node["share_threshold"].error("needs a value with a *, whose matches then share a counter");
    warn_of_unused_fields(node);
    const DescriptorPath path = above.child({branch.key, branch.value});
    // Each node keeps its path, so a long one above many nodes would fill the memory.
    path_bytes_ += path.exact.size();
    if (path_bytes_ > bounds::kExpandedBytes)
      return node.error(
          fmt::format("the descriptors, each written out from its domain, pass the limit of {} MiB",
                      bounds::kExpandedBytes >> 20));
    branch.rule = read_rule(node, domain, path);
    if (const auto id = domain.tree->add(parent, std::move(branch))) {
      read_children(node, domain, *id, path);
    } else {
      node.error(fmt::format("duplicate descriptor '{}'", printable(path.shown)));
    }
  }

  // Once for each field, as a generated file has them on every node.
  void warn_of_unused_fields(const Value& node) {
    for (const std::string_view field : {"detailed_metric", "value_to_metric"}) {
      if (envoy_syntax::flag(node[field]) && warned_.insert(field).second)
        node[field].warning("has no effect, as metrics never hold a request's values");
    }
    if (!node["metadata"].entries().empty() && warned_.insert("metadata").second)
      node["metadata"].warning("has no effect, as answers carry no dynamic metadata");
  }

  std::optional<DescriptorRule> read_rule(const Value& node, Domain& domain, const DescriptorPath& path) {
    DescriptorRule rule{.is_shadow = envoy_syntax::flag(node["shadow_mode"]),
                        .is_quota = envoy_syntax::flag(node["quota_mode"])};
    const Value block = node["rate_limit"];
    envoy_syntax::allow_fields(block, {"unit", "requests_per_unit", "unlimited", "name", "replaces"});
    if (!block.is_map()) {
      if (rule.is_shadow || rule.is_quota)
        node[rule.is_shadow ? "shadow_mode" : "quota_mode"].warning(
            "has no effect without a rate_limit beside it; descriptors below do not inherit it");
      return std::nullopt;
    }
    read_names(block, domain, rule);
    const std::string unit = envoy_syntax::text(block["unit"]);
    const std::size_t unit_index = std::ranges::find(kEnvoyUnits, lowered(unit)) - kEnvoyUnits.begin();
    const bool has_unit = unit_index < kEnvoyUnits.size();
    const Value written_count = block["requests_per_unit"];
    const std::uint32_t count = envoy_syntax::count(written_count).value_or(0);
    if (envoy_syntax::flag(block["unlimited"])) {
      if (has_unit) block["unit"].error("does not go with unlimited");
      if (!has_unit && count > 0) written_count.warning("has no effect beside unlimited");
    } else if (!has_unit) {
      block["unit"].error(
          unit.empty() ? "is required, such as second or minute"
                       : fmt::format("unknown unit '{}'; {}", printable(unit), suggest(unit, kEnvoyUnits)));
    } else if (policy_.limits.size() >= bounds::kLimits + domains_.size()) {
      block.error(fmt::format("more than the limit of {} limits", bounds::kLimits));
    } else {
      if (!written_count)
        written_count.warning("is missing, so every request is refused; write 0 if you mean that");
      rule.limit = add_limit(block, path, {static_cast<double>(count), kEnvoyPeriods.at(unit_index)});
      if (rule.is_shadow) policy_.limits.back().mode = Mode::shadow;
    }
    domain.tree->add_description(fmt::format(
        "{}: unit={} requests_per_unit={}, shadow_mode: {}, quota_mode: {}", printable(path.shown, 4096),
        has_unit ? uppered(unit) : "UNKNOWN", count, rule.is_shadow, rule.is_quota));
    return rule;
  }

  static void read_names(const Value& block, Domain& domain, DescriptorRule& rule) {
    rule.name = envoy_syntax::text(block["name"]);
    domain.rule_names.insert(rule.name);
    for (const Value& item : envoy_syntax::items(block["replaces"])) {
      envoy_syntax::allow_fields(item, {"name"});
      const std::string& name = rule.replaces.emplace_back(required_text(item["name"]));
      if (name.empty()) continue;
      if (name == rule.name) item["name"].error("a limit cannot replace itself");
      domain.replaced.try_emplace(name, item["name"]);
    }
  }

  std::size_t add_limit(const Value& where, DescriptorPath path, Rate rate) {
    paths_.push_back(std::move(path));
    policy_.limits.push_back({.origin = where.origin(),
                              .algorithm = Algorithm::fixed_window,
                              .key = {{KeyPart::Kind::descriptor}},
                              .windows = {{rate, static_cast<std::uint64_t>(rate.count)}},
                              .fail_mode = policy_.fail_mode,
                              .count_denied = true});
    return policy_.limits.size() - 1;
  }

  Inputs& inputs_;
  Policy& policy_;
  std::map<std::string, Domain> domains_;
  std::vector<DescriptorPath> paths_;  // of each limit that was added
  std::size_t path_bytes_ = 0;
  std::set<std::string_view> warned_;
};

}  // namespace

bool is_envoy_document(const Node& document) {
  return (document.find("domain") != nullptr || document.find("descriptors") != nullptr) &&
         document.find("version") == nullptr && !is_security_policy(document);
}

void read_envoy_documents(const std::vector<NodePtr>& documents, Inputs& inputs, Policy& policy,
                          Diagnostics& diagnostics) {
  if (documents.empty()) return;
  EnvoyReader reader(inputs, policy);
  for (const NodePtr& document : documents) reader.read(Value(*document, diagnostics));
  if (!diagnostics.failed()) reader.finish(diagnostics);
}

}  // namespace rlbpf
