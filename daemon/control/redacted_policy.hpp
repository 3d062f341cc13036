#pragma once

#include <string>
#include <vector>

#include "policy/bundle.hpp"
#include "policy/node.hpp"

namespace rlbpf {

// A node of a redacted policy: its values with variables resolved, and which of them must not be shown.
struct RedactedNode {
  // The files of envoyproxy/ratelimit have no variables, and quotes there tell text from a number.
  enum class Spelling { native, literal, quoted };

  Node::Kind kind = Node::Kind::null;
  std::string text;
  bool secret = false;
  Spelling spelling = Spelling::native;
  std::vector<std::string> keys;
  std::vector<RedactedNode> items;

  // A list of the bundle's documents.
  static RedactedNode of(const Bundle& bundle);

  bool has_secret() const;
  std::string to_yaml(bool on_one_line) const;
  // However the two are spelled.
  bool operator==(const RedactedNode& other) const {
    return kind == other.kind && text == other.text && secret == other.secret && keys == other.keys &&
           items == other.items;
  }
};

// The policy as it was written, unless that would show a secret or hide a variable's value.
std::string show_policy(const Bundle& bundle);

}  // namespace rlbpf
