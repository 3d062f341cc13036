#include "control/diff.hpp"

#include <algorithm>
#include <span>
#include <unordered_map>

#include "base/text.hpp"
#include "control/redacted_policy.hpp"

namespace rlbpf {
namespace {

using Kind = Node::Kind;

constexpr std::size_t kMostLines = 200;

// How many more times each piece occurs in the second text than in the first.
using Surplus = std::unordered_map<std::string_view, int>;

// A file's path depends on the folder that the policy was applied from.
auto counterpart(const Bundle& before, const std::string& path, const std::string& text) {
  const auto base_name = [](std::string_view full) { return full.substr(full.rfind('/') + 1); };
  auto found = before.files.find(path);
  if (found == before.files.end())
    found = std::ranges::find_if(before.files, [&](const auto& file) { return file.second == text; });
  if (found == before.files.end())
    found = std::ranges::find_if(before.files,
                                 [&](const auto& file) { return base_name(file.first) == base_name(path); });
  return found;
}

class Differ {
 public:
  void compare(const std::string& path, const RedactedNode& before, const RedactedNode& after) {
    if (before == after) return;
    if (before.kind == Kind::map && after.kind == Kind::map) return compare_maps(path, before, after);
    if (before.kind == Kind::list && after.kind == Kind::list)
      return compare_lists(path, before.items, after.items);
    if (has_room())
      lines_.push_back(fmt::format("~ {}: {} -> {}", printable(path), shown(before), shown(after)));
  }

  void compare_files(const Bundle& before, const Bundle& after) {
    for (const auto& [name, text] : after.files) {
      const auto earlier = counterpart(before, name, text);
      if (earlier != before.files.end() && earlier->second == text) continue;
      Surplus surplus;
      if (earlier != before.files.end()) {
        for (const std::string_view line : split_any(earlier->second, "\n")) --surplus[line];
      }
      std::size_t added = 0;
      std::size_t removed = 0;
      for (const std::string_view line : split_any(text, "\n")) {
        const auto known = surplus.find(line);
        added += known == surplus.end() || ++known->second > 0 ? 1 : 0;
      }
      for (const auto& [line, count] : surplus) removed += std::max(0, -count);
      if (has_room())
        lines_.push_back(
            fmt::format("~ file {}: {} lines added, {} removed", printable(name), added, removed));
    }
  }

  std::vector<std::string> finish() {
    if (left_out_ > 0) lines_.push_back(fmt::format("... and {} more", left_out_));
    return std::move(lines_);
  }

 private:
  static std::string shown(const RedactedNode& value) { return printable(value.to_yaml(true)); }

  bool has_room() {
    left_out_ += lines_.size() < kMostLines ? 0 : 1;
    return left_out_ == 0;
  }

  void note(char sign, const std::string& path, const RedactedNode& value) {
    if (value.kind == Kind::map && !path.contains('.') && !path.ends_with(']')) {
      for (std::size_t i = 0; i < value.items.size(); ++i)
        note(sign, path + "." + value.keys[i], value.items[i]);
    } else if (has_room()) {
      lines_.push_back(fmt::format("{} {}: {}", sign, printable(path), shown(value)));
    }
  }

  void compare_maps(const std::string& path, const RedactedNode& before, const RedactedNode& after) {
    const auto path_to = [&](const std::string& key) { return path.empty() ? key : path + "." + key; };
    std::unordered_map<std::string_view, const RedactedNode*> unmatched;
    for (std::size_t i = 0; i < before.keys.size(); ++i) unmatched[before.keys[i]] = &before.items[i];
    for (std::size_t i = 0; i < after.keys.size(); ++i) {
      if (const auto earlier = unmatched.extract(after.keys[i])) {
        compare(path_to(after.keys[i]), *earlier.mapped(), after.items[i]);
      } else {
        note('+', path_to(after.keys[i]), after.items[i]);
      }
    }
    for (std::size_t i = 0; i < before.keys.size(); ++i) {
      if (unmatched.contains(before.keys[i])) note('-', path_to(before.keys[i]), before.items[i]);
    }
  }

  void compare_lists(const std::string& path, std::span<const RedactedNode> before,
                     std::span<const RedactedNode> after) {
    const std::size_t first = std::ranges::mismatch(before, after).in1 - before.begin();
    while (before.size() > first && after.size() > first && before.back() == after.back()) {
      before = before.first(before.size() - 1);
      after = after.first(after.size() - 1);
    }
    const auto path_to = [&](std::size_t index) { return fmt::format("{}[{}]", path, index); };
    if (before.size() == after.size()) {
      for (std::size_t i = first; i < after.size(); ++i) compare(path_to(i), before[i], after[i]);
      return;
    }
    // An address that both lists have is no change, wherever it stands.
    Surplus surplus;
    for (const RedactedNode& item : before.subspan(first)) --surplus[item.text];
    for (const RedactedNode& item : after.subspan(first)) ++surplus[item.text];
    const auto differs = [&](const RedactedNode& item) {
      return item.kind != Kind::scalar || surplus[item.text] != 0;
    };
    for (std::size_t i = first; i < before.size(); ++i) {
      if (differs(before[i])) note('-', path_to(i), before[i]);
    }
    for (std::size_t i = first; i < after.size(); ++i) {
      if (differs(after[i])) note('+', path_to(i), after[i]);
    }
  }

  std::vector<std::string> lines_;
  std::size_t left_out_ = 0;
};

}  // namespace

std::vector<std::string> describe_changes(const Bundle& before, const Bundle& after) {
  const RedactedNode old_documents = RedactedNode::of(before);
  const RedactedNode new_documents = RedactedNode::of(after);
  Differ differ;
  if (old_documents.items.size() == 1 && new_documents.items.size() == 1) {
    differ.compare("", old_documents.items.front(), new_documents.items.front());
  } else {
    differ.compare("documents", old_documents, new_documents);
  }
  differ.compare_files(before, after);
  return differ.finish();
}

}  // namespace rlbpf
