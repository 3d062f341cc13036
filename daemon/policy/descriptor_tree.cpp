#include "policy/descriptor_tree.hpp"

namespace rlbpf {

void append_descriptor_entry(std::string& key, const DescriptorEntry& entry) {
  const auto append = [&](std::string_view text, char end) {
    for (const char c : text) {
      if (c == end || c == '\\') key += '\\';
      key += c;
    }
  };
  if (!key.empty()) key += ',';
  append(entry.key, '=');
  key += '=';
  append(entry.value, ',');
}

std::optional<DescriptorTree::Id> DescriptorTree::add(Id parent, Branch branch) {
  const auto id = static_cast<Id>(branches_.size());
  const Branch& added = branches_.emplace_back(std::move(branch));
  const std::string_view key = added.key;
  const std::string_view value = added.value;
  if (!children_.try_emplace(std::tuple(parent, key, value), id).second) {
    branches_.pop_back();
    return std::nullopt;
  }
  if (value.contains('*')) wildcards_[std::pair(parent, key)].add(value, id);
  return id;
}

std::optional<DescriptorTree::Id> DescriptorTree::child_for(Id parent, const DescriptorEntry& entry) const {
  const auto with_value = [&](std::string_view value) -> std::optional<Id> {
    const auto found = children_.find(std::tuple(parent, entry.key, value));
    return found == children_.end() ? std::nullopt : std::optional(found->second);
  };
  if (const auto exact = entry.value.empty() ? std::nullopt : with_value(entry.value)) return exact;
  if (const auto patterns = wildcards_.find(std::pair(parent, entry.key)); patterns != wildcards_.end()) {
    if (const auto first = patterns->second.find(entry.value)) return first;
  }
  return with_value({});
}

const DescriptorRule* DescriptorTree::find(std::span<const DescriptorEntry> entries, std::string& key) const {
  key.clear();
  const Branch* last = nullptr;
  Id at = kRoot;
  for (const DescriptorEntry& entry : entries) {
    const auto child = child_for(at, entry);
    last = child ? &branches_[*child] : nullptr;
    if (last == nullptr) break;
    at = *child;
    append_descriptor_entry(key, {entry.key, last->shares_threshold ? last->value : entry.value});
  }
  if (last != nullptr && last->rule) return &*last->rule;
  key = entries.empty() ? "-" : "";
  for (const DescriptorEntry& entry : entries) append_descriptor_entry(key, entry);
  return nullptr;
}

}  // namespace rlbpf
