#pragma once

#include <span>
#include <string>
#include <string_view>

#include "policy/descriptor_domain.hpp"
#include "policy/policy.hpp"

// What metrics and Redis call the limits of envoyproxy/ratelimit's files.
namespace rlbpf {

// The way from a domain to one of its nodes.
struct DescriptorPath {
  std::string shown;  // "domain.key_value.key2", without secret values
  std::string exact;  // which no other node has

  static DescriptorPath of_domain(std::string_view domain);
  DescriptorPath child(const DescriptorEntry& entry) const;
  // Of the limit that counts the domain's overrides.
  DescriptorPath for_overrides() const { return {shown + ".override", exact + ",override"}; }
};

// Names the last limits of the policy, one for each path. A name is the path as it is shown. Where that is
// no valid name, or is not unique, it ends with a digest of the exact path, so the order never matters.
void name_descriptor_limits(std::span<const DescriptorPath> paths, Policy& policy, Diagnostics& diagnostics);

}  // namespace rlbpf
