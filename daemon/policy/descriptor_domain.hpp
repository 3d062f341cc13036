#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace rlbpf {

// One key and value of a descriptor, by which Envoy says what a request is.
struct DescriptorEntry {
  std::string_view key;
  std::string_view value;
};

// The `rate_limit` of one node in an envoyproxy/ratelimit file.
struct DescriptorRule {
  std::optional<std::size_t> limit;  // an index into Policy::limits; nothing if it is `unlimited`
  std::string name;
  std::vector<std::string> replaces;
  bool is_shadow = false;
  bool is_quota = false;
};

// The tree of descriptors of one domain.
class DescriptorDomain {
 public:
  virtual ~DescriptorDomain() = default;

  // Null if no rule applies. Either way `key` becomes what the descriptor is counted by, which is not empty.
  virtual const DescriptorRule* find(std::span<const DescriptorEntry> entries, std::string& key) const = 0;
  // The index of the limit that counts a descriptor which brings its own rate and has no counted rule.
  virtual std::size_t override_limit() const = 0;
  // A line for each rule, as /rlconfig shows it.
  virtual std::string describe() const = 0;
};

}  // namespace rlbpf
