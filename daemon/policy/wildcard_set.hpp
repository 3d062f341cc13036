#pragma once

#include <cstdint>
#include <optional>
#include <set>
#include <string_view>
#include <unordered_map>
#include <vector>

namespace rlbpf {

// Patterns in which * stands for any run of characters. Each is filed under the text before its first * or
// after its last, whichever is longer, so a search tries only those that start or end as the value does.
class WildcardSet {
 public:
  // `pattern` has a *, and must outlive the set. Ids must rise.
  void add(std::string_view pattern, std::uint32_t id);
  // The least id of the patterns that fit.
  std::optional<std::uint32_t> find(std::string_view value) const;

 private:
  struct Pattern {
    std::string_view text;
    std::uint32_t id = 0;
  };
  struct Index {
    std::unordered_map<std::string_view, std::vector<Pattern>> patterns;
    std::set<std::size_t> lengths;  // of that map's keys
  };

  Index by_head_;
  Index by_tail_;
};

}  // namespace rlbpf
