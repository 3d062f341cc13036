#pragma once

#include <cstddef>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.hpp"
#include "nginx/config.hpp"

namespace rlbpf::nginx {

// Turns the text of one file into directives by nginx's rules. Includes are left as they are.
class Lexer {
 public:
  // Asked at each comment that stands outside all directives, with its offset in the text.
  using EndsFile = std::function<bool(std::size_t offset)>;

  // `memory` adds up what the directives of all files take, so that one bound covers them.
  Lexer(std::string file, std::string_view text, std::size_t& memory, EndsFile ends_file = {});

  // Appends to `directives` as it goes, up to the end of the text or the comment that ends the file.
  Result<> read(std::vector<Directive>& directives);
  std::size_t offset() const { return offset_; }

 private:
  Result<> read_block(std::vector<Directive>& directives, const Directive* parent, std::size_t depth);
  Result<Directive> read_words();
  Result<std::string> read_word();
  Result<> skip_lua(const Directive& directive);
  bool skip_lua_long_brackets();
  void skip_lua_string();
  void skip_blanks(bool outside_directives);
  void skip_line();
  char take();
  bool at_end() const { return offset_ >= text_.size(); }
  char peek() const { return at_end() ? '\0' : text_[offset_]; }
  Failure error(int line, std::string_view cause) const;

  std::string file_;
  std::string_view text_;
  std::size_t& memory_;
  EndsFile ends_file_;
  std::size_t offset_ = 0;
  int line_ = 1;
};

}  // namespace rlbpf::nginx
