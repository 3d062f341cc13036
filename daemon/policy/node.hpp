#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "policy/diagnostics.hpp"

namespace rlbpf {

struct Node;
using NodePtr = std::shared_ptr<const Node>;

// A YAML or JSON value that remembers where it was written. An alias shares its anchor's node.
struct Node {
  enum class Kind { null, scalar, list, map };

  Kind kind = Kind::null;
  Position position;
  std::string text;
  std::vector<NodePtr> keys;  // of a map, one for each item
  std::vector<NodePtr> items;
  bool is_quoted = false;  // a scalar that YAML takes for text, however it is spelled

  // The value of a map's field, if it has one.
  const Node* find(std::string_view name) const;
};

struct YamlOptions {
  std::size_t most_values = 0;
  // Rewrites each scalar.
  std::function<std::string(const std::string&, Position)> expand;
  // Takes the items of a list at the top as they are read, so that a long list is never held whole.
  std::function<void(const Node&)> take_item;
};

// The documents of a YAML or JSON text, less the empty ones. `file` must outlive them.
std::vector<NodePtr> parse_yaml(std::string_view file, const std::string& text, const YamlOptions& options,
                                Diagnostics& diagnostics);

}  // namespace rlbpf
