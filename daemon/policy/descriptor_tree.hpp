#pragma once

#include <absl/container/flat_hash_map.h>

#include <cstdint>
#include <deque>
#include <optional>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>

#include "policy/descriptor_domain.hpp"
#include "policy/wildcard_set.hpp"

namespace rlbpf {

// Matches descriptors as envoyproxy/ratelimit does: at each level the exact value, else the first wildcard
// that fits, else the bare key, and never a step back.
class DescriptorTree final : public DescriptorDomain {
 public:
  using Id = std::uint32_t;
  static constexpr Id kRoot = 0;

  struct Branch {
    std::string key;
    std::string value;  // empty for any
    bool shares_threshold = false;
    std::optional<DescriptorRule> rule;
  };

  explicit DescriptorTree(std::size_t override_limit) : override_limit_(override_limit) {}
  DescriptorTree(const DescriptorTree&) = delete;
  DescriptorTree& operator=(const DescriptorTree&) = delete;

  // Nothing if `parent` already has a child with that key and value.
  std::optional<Id> add(Id parent, Branch branch);
  void add_description(std::string_view line) { description_.append(line).append("\n"); }

  // The key is the entries as "key=value,key=value", with a \ before a character that would be ambiguous.
  const DescriptorRule* find(std::span<const DescriptorEntry> entries, std::string& key) const override;
  std::size_t override_limit() const override { return override_limit_; }
  std::string describe() const override { return description_; }

 private:
  std::optional<Id> child_for(Id parent, const DescriptorEntry& entry) const;

  std::deque<Branch> branches_{Branch{}};  // which the maps view
  absl::flat_hash_map<std::tuple<Id, std::string_view, std::string_view>, Id> children_;
  absl::flat_hash_map<std::pair<Id, std::string_view>, WildcardSet> wildcards_;
  std::size_t override_limit_;
  std::string description_;
};

// Adds one entry to a key of that form.
void append_descriptor_entry(std::string& key, const DescriptorEntry& entry);

}  // namespace rlbpf
