#pragma once

#include <string>
#include <vector>

#include "nginx/variables.hpp"

namespace rlbpf::nginx {

// Whom one limit counts, and when. A zone needs several if its key takes several forms.
struct KeyRule {
  std::vector<Piece> key;
  bool falls_back_to_ip = false;
  std::vector<Condition> when;
  std::vector<Condition> unless;

  // The limit's fields, such as "key: host", without those at their defaults.
  std::vector<std::string> fields() const;
  // A word that tells this rule from the zone's others.
  std::string label() const;
};

Result<std::vector<KeyRule>> key_rules_of(const Cases& key, const Directive& zone, Notes& notes);

}  // namespace rlbpf::nginx
