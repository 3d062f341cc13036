#pragma once

#include <vector>

#include "policy/bundle.hpp"
#include "policy/node.hpp"
#include "policy/policy.hpp"

// The configuration files of envoyproxy/ratelimit.
namespace rlbpf {

bool is_envoy_document(const Node& document);
// Adds their domains, and a limit for each node that counts. The policy's routes must have been read.
void read_envoy_documents(const std::vector<NodePtr>& documents, Inputs& inputs, Policy& policy,
                          Diagnostics& diagnostics);

// Such a limit counts by the whole descriptor, and no route names it.
inline bool is_from_envoy_file(const Limit& limit) {
  return limit.counts_by(KeyPart::Kind::descriptor) && limit.key.front().name.empty();
}

}  // namespace rlbpf
