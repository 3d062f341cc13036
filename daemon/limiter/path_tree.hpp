#pragma once

#include <cstdint>
#include <span>
#include <string_view>
#include <vector>

namespace rlbpf {

// Radix trees from path prefixes to numbers. All lie in one array, each tree in a few adjacent cache lines,
// so that a large policy costs few more misses than a small one.
class PathTrees {
 public:
  struct Entry {
    std::string_view start;
    std::uint32_t value = 0;

    auto operator<=>(const Entry&) const = default;
  };

  // Gives the new tree's root.
  std::uint32_t add(std::vector<Entry> entries);

  // For each stored prefix of `path`, calls `visit` with its values in ascending order until it returns
  // false.
  template <typename Visit>
  void descend(std::uint32_t root, std::string_view path, Visit& visit) const {
    for (const std::uint32_t* node = &words_[root];;) {
      const std::span values(node + kHeaderWords, node[kValueCount]);
      const std::span children(values.data() + values.size(), node[kChildCount]);
      const std::string_view initials(reinterpret_cast<const char*>(children.data() + children.size()),
                                      children.size());
      const std::string_view label(initials.data() + initials.size(), node[kLabelSize]);
      if (!path.starts_with(label)) return;
      for (const std::uint32_t value : values) {
        if (!visit(value)) break;
      }
      path.remove_prefix(label.size());
      const std::size_t child = path.empty() ? std::string_view::npos : initials.find(path.front());
      if (child == std::string_view::npos) return;
      node = &words_[children[child]];
      path.remove_prefix(1);
    }
  }

 private:
  // A node is these words, its values, its children, their first bytes, and its own further bytes.
  enum { kValueCount, kChildCount, kLabelSize, kHeaderWords };

  // `entries` are sorted, and agree in their first `depth` bytes.
  std::uint32_t add_node(std::span<const Entry> entries, std::size_t depth);

  std::vector<std::uint32_t> words_;
};

}  // namespace rlbpf
