#include "nginx/lexer.hpp"

#include <algorithm>
#include <utility>

#include "base/text.hpp"
#include "nginx/bounds.hpp"

namespace rlbpf::nginx {
namespace {

// Other escapes keep their backslash, which regular expressions depend on.
void append_escaped_character(std::string& word, char escaped) {
  constexpr std::string_view kWritten = "\"'\\trn";
  constexpr std::string_view kMeant = "\"'\\\t\r\n";
  const std::size_t known = kWritten.find(escaped);
  if (known == std::string_view::npos) word += '\\';
  word += known == std::string_view::npos ? escaped : kMeant[known];
}

std::string name_for_message(const Directive& directive) { return "'" + printable(directive.name, 60) + "'"; }

}  // namespace

Lexer::Lexer(std::string file, std::string_view text, std::size_t& memory, EndsFile ends_file)
    : file_(std::move(file)), text_(text), memory_(memory), ends_file_(std::move(ends_file)) {}

Result<> Lexer::read(std::vector<Directive>& directives) { return read_block(directives, nullptr, 0); }

Result<> Lexer::read_block(std::vector<Directive>& directives, const Directive* parent, std::size_t depth) {
  if (depth > kMostNesting) return error(line_, fmt::format("blocks nest more than {} deep", kMostNesting));
  while (true) {
    skip_blanks(parent == nullptr);
    if (at_end() || peek() == '#') {
      if (parent == nullptr) return {};
      return error(parent->line, "the block of " + name_for_message(*parent) + " has no closing '}'");
    }
    if (peek() == '}') {
      if (parent == nullptr) return error(line_, "this '}' closes no block");
      take();
      return {};
    }
    if (peek() == ';' || peek() == '{') {
      return error(line_, fmt::format("expected a directive before '{}'", peek()));
    }
    auto directive = read_words();
    RLBPF_CHECK(directive);
    if (directive->has_block) {
      RLBPF_CHECK(directive->name.ends_with("_by_lua_block")
                      ? skip_lua(*directive)
                      : read_block(directive->block, &*directive, depth + 1));
    }
    directives.push_back(std::move(*directive));
  }
}

// Reads up to and including the ';' or '{'.
Result<Directive> Lexer::read_words() {
  Directive directive{.file = file_, .line = line_};
  memory_ += memory_of(directive);
  for (bool first = true; peek() != ';' && peek() != '{'; first = false) {
    if (at_end() || peek() == '}')
      return error(directive.line, name_for_message(directive) + " does not end with ';'");
    auto word = read_word();
    RLBPF_CHECK(word);
    memory_ += word->size() + (first ? 0 : sizeof(std::string));
    if (memory_ > kMostMemory) {
      return error(line_,
                   fmt::format("the configuration takes more than {} MiB of memory", kMostMemory >> 20));
    }
    (first ? directive.name : directive.arguments.emplace_back()) = std::move(*word);
    skip_blanks(false);
  }
  directive.has_block = take() == '{';
  return directive;
}

Result<std::string> Lexer::read_word() {
  const int first_line = line_;
  const char quote = peek() == '"' || peek() == '\'' ? take() : '\0';
  std::string word;
  bool after_dollar = false;  // the brace of ${name} opens no block
  while (!at_end()) {
    const char next = peek();
    if (next == '\0') return error(line_, "there is a zero byte, so this is not a configuration file");
    if (quote != '\0' ? next == quote : is_space(next) || next == ';' || (next == '{' && !after_dollar))
      break;
    take();
    after_dollar = next == '$';
    if (next == '\\' && peek() != '\0') {
      append_escaped_character(word, take());
    } else {
      word += next;
    }
    if (word.size() > kMostWordBytes) {
      return error(first_line, fmt::format("a word is longer than {} KiB{}", kMostWordBytes >> 10,
                                           quote != '\0' ? "; its closing quote may be missing" : ""));
    }
  }
  if (quote == '\0') return word;
  if (at_end()) return error(first_line, fmt::format("the quote {} is never closed", quote));
  take();
  if (!at_end() && !is_space(peek()) && peek() != ';' && peek() != '{' && peek() != ')') {
    return error(line_, fmt::format("expected a space or ';' after the quoted text that starts on line {}",
                                    first_line));
  }
  return word;
}

// Braces count only outside Lua's strings and comments.
Result<> Lexer::skip_lua(const Directive& directive) {
  std::size_t open_braces = 1;
  while (!at_end()) {
    if (text_.substr(offset_, 2) == "--") {
      offset_ += 2;
      if (!skip_lua_long_brackets()) skip_line();
    } else if (peek() == '"' || peek() == '\'') {
      skip_lua_string();
    } else if (!skip_lua_long_brackets()) {
      const char next = take();
      if (next == '{') ++open_braces;
      if (next == '}' && --open_braces == 0) return {};
    }
  }
  return error(directive.line, "the Lua of " + name_for_message(directive) + " has no closing '}'");
}

// Skips [[text]] or [==[text]==], if one starts here.
bool Lexer::skip_lua_long_brackets() {
  if (peek() != '[') return false;
  const std::size_t second = text_.find_first_not_of('=', offset_ + 1);
  if (second == std::string_view::npos || text_[second] != '[') return false;
  const std::string closing = "]" + std::string(second - offset_ - 1, '=') + "]";
  while (!at_end() && !(peek() == ']' && text_.substr(offset_).starts_with(closing))) take();
  offset_ = std::min(offset_ + closing.size(), text_.size());
  return true;
}

void Lexer::skip_lua_string() {
  const char quote = take();
  while (!at_end() && peek() != '\n') {
    const char next = take();
    if (next == quote) return;
    if (next == '\\' && !at_end()) take();
  }
}

// Stops at a comment only if that comment ends the file.
void Lexer::skip_blanks(bool outside_directives) {
  while (true) {
    while (is_space(peek())) take();
    if (peek() != '#' || (outside_directives && ends_file_ && ends_file_(offset_))) return;
    skip_line();
  }
}

void Lexer::skip_line() { offset_ = std::min(text_.find('\n', offset_), text_.size()); }

char Lexer::take() {
  const char next = text_[offset_++];
  if (next == '\n') ++line_;
  return next;
}

Failure Lexer::error(int line, std::string_view cause) const { return fail("{}:{}: {}", file_, line, cause); }

}  // namespace rlbpf::nginx
