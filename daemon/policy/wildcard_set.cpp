#include "policy/wildcard_set.hpp"

#include <cstring>

#include "base/text.hpp"

namespace rlbpf {
namespace {

// The leftmost place of a piece leaves most room for the rest, so no other is tried. With memmem() that
// takes linear time.
bool wildcard_fits(std::string_view pattern, std::string_view value) {
  const std::string_view head = take_until(pattern, '*');
  if (!value.starts_with(head)) return false;
  value.remove_prefix(head.size());
  while (pattern.contains('*')) {
    const std::string_view piece = take_until(pattern, '*');
    if (piece.empty()) continue;
    if (piece.size() > value.size()) return false;
    const void* found = memmem(value.data(), value.size(), piece.data(), piece.size());
    if (found == nullptr) return false;
    value.remove_prefix(static_cast<const char*>(found) - value.data() + piece.size());
  }
  return value.ends_with(pattern);
}

}  // namespace

void WildcardSet::add(std::string_view pattern, std::uint32_t id) {
  const std::string_view head = pattern.substr(0, pattern.find('*'));
  const std::string_view tail = pattern.substr(pattern.rfind('*') + 1);
  const bool by_head = head.size() >= tail.size();
  Index& index = by_head ? by_head_ : by_tail_;
  const std::string_view end = by_head ? head : tail;
  index.patterns[end].push_back({pattern, id});
  index.lengths.insert(end.size());
}

std::optional<std::uint32_t> WildcardSet::find(std::string_view value) const {
  std::optional<std::uint32_t> first;
  for (const Index* index : {&by_head_, &by_tail_}) {
    for (const std::size_t length : index->lengths) {
      if (length > value.size()) break;
      const auto filed =
          index->patterns.find(value.substr(index == &by_head_ ? 0 : value.size() - length, length));
      if (filed == index->patterns.end()) continue;
      for (const Pattern& pattern : filed->second) {
        if (first && pattern.id > *first) break;
        if (wildcard_fits(pattern.text, value)) first = pattern.id;
      }
    }
  }
  return first;
}

}  // namespace rlbpf
