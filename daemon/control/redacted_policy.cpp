#include "control/redacted_policy.hpp"

#include <yaml-cpp/emitter.h>

#include <algorithm>

#include "base/text.hpp"
#include "policy/envoy_files.hpp"
#include "policy/secret_names.hpp"
#include "policy/variables.hpp"

namespace rlbpf {
namespace {

using Kind = Node::Kind;

// `key` is one of the map that `field` holds.
bool holds_secret(std::string_view field, std::string_view key, const Node& value) {
  if (field == "query" || field == "claims") return names_credential(key);
  return key == "hmac_secret" || (key == "jwks_url" && value.text.find_first_of("@?") != std::string::npos);
}

class Tracer {
 public:
  explicit Tracer(const Bundle& bundle) {
    for (const auto& [name, value] : bundle.variables) {
      if (names_credential(name) && !value.empty()) secret_values_.push_back(value);
    }
  }

  RedactedNode trace(const Node& node, bool secret, bool in_headers, std::string_view field = {}) const {
    RedactedNode redacted{.kind = node.kind, .text = node.text};
    redacted.secret = node.kind == Kind::scalar &&
                      (secret || std::ranges::any_of(secret_values_, [&](std::string_view value) {
                         return node.text.contains(value);
                       }));
    const Node* header = in_headers && node.kind == Kind::map ? node.find("name") : nullptr;
    for (std::size_t i = 0; i < node.items.size(); ++i) {
      const std::string_view key =
          node.kind == Kind::map ? std::string_view(redacted.keys.emplace_back(node.keys[i]->text)) : "";
      const bool tests_credential = in_headers && key != "name" && key != "present" &&
                                    names_credential(header != nullptr ? header->text : key);
      const Node& item = *node.items[i];
      redacted.items.push_back(trace(item, secret || tests_credential || holds_secret(field, key, item),
                                     in_headers || key == "headers", field == "limits" ? "" : key));
    }
    return redacted;
  }

 private:
  std::vector<std::string_view> secret_values_;
};

RedactedNode trace_envoy_node(const Node& node, bool secret) {
  RedactedNode redacted{
      .kind = node.kind,
      .text = node.text,
      .secret = secret && !node.text.empty(),
      .spelling = node.is_quoted ? RedactedNode::Spelling::quoted : RedactedNode::Spelling::literal};
  const Node* key = node.find("key");
  const bool has_secret_value = key != nullptr && is_secret_descriptor(key->text);
  for (std::size_t i = 0; i < node.items.size(); ++i) {
    const bool is_value = node.kind == Kind::map && redacted.keys.emplace_back(node.keys[i]->text) == "value";
    redacted.items.push_back(trace_envoy_node(*node.items[i], is_value && has_secret_value));
  }
  return redacted;
}

std::string with_variables_escaped(std::string text) {
  for (std::size_t at = text.find("${"); at != std::string::npos; at = text.find("${", at + 3))
    text.insert(at, "$");
  return text;
}

void emit(YAML::Emitter& out, const RedactedNode& redacted) {
  const auto is_scalar = [](const RedactedNode& item) { return item.kind == Kind::scalar; };
  switch (redacted.kind) {
    case Kind::null: out << YAML::Null; break;
    case Kind::scalar:
      if (redacted.spelling == RedactedNode::Spelling::quoted) out << YAML::DoubleQuoted;
      out << (redacted.secret                                       ? kHiddenSecret
              : redacted.spelling == RedactedNode::Spelling::native ? with_variables_escaped(redacted.text)
                                                                    : redacted.text);
      break;
    case Kind::list:
      if (redacted.items.size() <= 8 && std::ranges::all_of(redacted.items, is_scalar)) out << YAML::Flow;
      out << YAML::BeginSeq;
      for (const RedactedNode& item : redacted.items) emit(out, item);
      out << YAML::EndSeq;
      break;
    case Kind::map:
      out << YAML::BeginMap;
      for (std::size_t i = 0; i < redacted.items.size(); ++i)
        emit(out << redacted.keys[i], redacted.items[i]);
      out << YAML::EndMap;
      break;
  }
}

}  // namespace

RedactedNode RedactedNode::of(const Bundle& bundle) {
  Diagnostics ignored;
  Inputs inputs = Inputs::sealed(bundle);
  const Tracer tracer(bundle);
  RedactedNode documents{.kind = Kind::list};
  for (const NodePtr& document : parse_documents(inputs, ignored))
    documents.items.push_back(is_envoy_document(*document) ? trace_envoy_node(*document, false)
                                                           : tracer.trace(*document, false, false));
  return documents;
}

bool RedactedNode::has_secret() const {
  return secret || std::ranges::any_of(items, &RedactedNode::has_secret);
}

std::string RedactedNode::to_yaml(bool on_one_line) const {
  YAML::Emitter out;
  if (on_one_line) out << YAML::Flow;
  emit(out, *this);
  return out.c_str();
}

std::string show_policy(const Bundle& bundle) {
  const RedactedNode documents = RedactedNode::of(bundle);
  const bool has_variables =
      std::ranges::any_of(bundle.documents, [](const TextFile& file) { return file.text.contains("${"); });
  if (bundle.documents.size() == 1 && !has_variables && !documents.has_secret())
    return bundle.documents.front().text;
  std::vector<std::string> texts;
  texts.reserve(documents.items.size());
  for (const RedactedNode& document : documents.items) texts.push_back(document.to_yaml(false) + "\n");
  return join(texts, "---\n");
}

}  // namespace rlbpf
