#include "limiter/path_tree.hpp"

#include <algorithm>
#include <cstring>
#include <string>

namespace rlbpf {

std::uint32_t PathTrees::add(std::vector<Entry> entries) {
  std::ranges::sort(entries);
  return add_node(entries, 0);
}

std::uint32_t PathTrees::add_node(std::span<const Entry> entries, std::size_t depth) {
  const std::string_view first = entries.empty() ? std::string_view() : entries.front().start.substr(depth);
  const std::string_view last = entries.empty() ? std::string_view() : entries.back().start.substr(depth);
  const std::string_view label(first.begin(), std::ranges::mismatch(first, last).in1);
  depth += label.size();

  const std::uint32_t node = words_.size();
  words_.resize(node + kHeaderWords);
  for (; !entries.empty() && entries.front().start.size() == depth; entries = entries.subspan(1))
    words_.push_back(entries.front().value);
  words_[node + kValueCount] = words_.size() - node - kHeaderWords;

  std::string bytes;
  std::vector<std::span<const Entry>> groups;
  for (; !entries.empty(); entries = entries.subspan(groups.back().size())) {
    bytes += entries.front().start[depth];
    groups.emplace_back(entries.begin(), std::ranges::find_if(entries, [&](const Entry& entry) {
                          return entry.start[depth] != bytes.back();
                        }));
  }
  bytes += label;
  words_[node + kChildCount] = groups.size();
  words_[node + kLabelSize] = label.size();
  const std::size_t children = words_.size();
  words_.resize(children + groups.size() + (bytes.size() + 3) / 4);
  std::memcpy(words_.data() + children + groups.size(), bytes.data(), bytes.size());
  for (std::size_t i = 0; i < groups.size(); ++i) {
    const std::uint32_t child = add_node(groups[i], depth + 1);
    words_[children + i] = child;
  }
  return node;
}

}  // namespace rlbpf
