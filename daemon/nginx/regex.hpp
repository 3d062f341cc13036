#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "base/result.hpp"

namespace re2 {
class RE2;
}

namespace rlbpf::nginx {

// One of nginx's PCRE expressions, in RE2's syntax.
class Regex {
 public:
  // Fails for what RE2 lacks, such as look-arounds and back-references.
  static Result<Regex> from_pcre(std::string_view pcre, bool ignores_case);

  const std::string& text() const;
  bool matches(std::string_view subject) const;
  // What every subject that matches starts with.
  const std::string& start() const { return start_; }
  // Whether every subject with that start matches.
  bool is_prefix() const { return is_prefix_; }

 private:
  std::shared_ptr<const re2::RE2> compiled_;
  std::string start_;
  bool is_prefix_ = false;
};

// An expression that matches `text` itself.
std::string escape_regex(std::string_view text);

}  // namespace rlbpf::nginx
