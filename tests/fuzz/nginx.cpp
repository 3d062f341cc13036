#include <cstddef>
#include <string>
#include <vector>

#include "fuzz/target.hpp"
#include "nginx/config.hpp"
#include "nginx/import.hpp"
#include "nginx/includes.hpp"
#include "nginx/lexer.hpp"

namespace {

using rlbpf::nginx::Directive;

std::string in_quotes(const std::string& word) {
  std::string text = "\"";
  for (const char c : word) text += c == '"' || c == '\\' ? std::string{'\\', c} : std::string{c};
  return text + "\" ";
}

std::string written(const std::vector<Directive>& directives) {
  std::string text;
  for (const Directive& directive : directives) {
    text += in_quotes(directive.name);
    for (const std::string& argument : directive.arguments) text += in_quotes(argument);
    text += directive.has_block ? "{" + written(directive.block) + "}" : ";";
  }
  return text;
}

void require_expanded(const std::vector<Directive>& directives) {
  for (const Directive& directive : directives) {
    rlbpf::require(!rlbpf::nginx::is_include(directive) && directive.line > 0);
    require_expanded(directive.block);
  }
}

}  // namespace

void rlbpf::fuzz(std::string_view input) {
  std::size_t memory = 0;
  std::vector<Directive> first;
  if (nginx::Lexer("input", input, memory).read(first)) {
    // What was read is read alike when it is written out again.
    const std::string text = written(first);
    std::vector<Directive> second;
    require(nginx::Lexer("written", text, memory).read(second) && written(second) == text);
  }
  // The includes of a dump never touch the disk.
  const auto config = nginx::read_config_text("input", "# configuration file /main:\n" + std::string(input));
  if (!config) return;
  require_expanded(config->directives);
  const auto import = nginx::import_policy(*config);
  require(import ? import->policy.contains("version: 1") : !import.error().empty());
}
