#pragma once

#include <algorithm>
#include <set>
#include <string>
#include <string_view>
#include <tuple>
#include <vector>

#include "base/result.hpp"
#include "base/text.hpp"
#include "nginx/config.hpp"

namespace rlbpf::nginx {

inline std::string place_of(const Directive& directive) {
  return fmt::format("{}:{}", printable(directive.file), directive.line);
}

// The directive's first argument, or an empty text.
inline std::string_view first_argument(const Directive& directive) {
  return directive.arguments.empty() ? std::string_view() : directive.arguments.front();
}

// For what nginx itself refuses.
inline Failure refuse(const Directive& directive, std::string_view why) {
  return fail("{}: {}", place_of(directive), printable(why, 400));
}

// What the policy does not carry over, each thing once.
class Notes {
 public:
  void add(const Directive& directive, std::string_view text) {
    notes_.emplace(printable(directive.file), directive.line, printable(text, 400));
  }

  // By file and line.
  std::vector<std::string> lines() const {
    std::vector<std::string> lines;
    lines.reserve(notes_.size());
    for (const auto& [file, line, text] : notes_) lines.push_back(fmt::format("{}:{}: {}", file, line, text));
    return lines;
  }

 private:
  std::set<std::tuple<std::string, int, std::string>> notes_;
};

}  // namespace rlbpf::nginx
