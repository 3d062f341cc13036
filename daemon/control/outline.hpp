#pragma once

#include <string>
#include <vector>

#include "policy/bundle.hpp"
#include "policy/node.hpp"

namespace rlbpf {

// A policy's values, with variables resolved, that knows which of them must not be shown.
struct Outline {
  Node::Kind kind = Node::Kind::null;
  std::string text;
  bool secret = false;
  std::vector<std::string> keys;
  std::vector<Outline> items;

  // A list of the bundle's documents.
  static Outline of(const Bundle& bundle);

  bool has_secret() const;
  std::string to_yaml(bool on_one_line) const;
  bool operator==(const Outline&) const = default;
};

// The policy as it was written, unless that would show a secret or hide a variable's value.
std::string show_policy(const Bundle& bundle);

}  // namespace rlbpf
