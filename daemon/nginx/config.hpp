#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "base/result.hpp"

namespace rlbpf::nginx {

// `name arguments;` or `name arguments { block }`, with quotes and escapes removed.
// In a map or a geo block each entry is a directive, whose name is its first word.
struct Directive {
  std::string name;
  std::vector<std::string> arguments;
  std::vector<Directive> block;  // empty where the body is Lua
  bool has_block = false;
  std::string file;
  int line = 0;
};

struct Config {
  std::vector<Directive> directives;  // each `include` is replaced by what it names
  std::vector<std::string> notes;     // doubts about the input, each as "FILE:LINE: text"
};

// Reads a configuration file or the output of `nginx -T`, whose includes never touch the disk.
// The path "-" is standard input. An error in the text starts with "FILE:LINE: ".
Result<Config> read_config(const std::string& path);
// The same for text that is already read. Relative includes start from the folder of `name`.
Result<Config> read_config_text(std::string_view name, std::string_view text);

}  // namespace rlbpf::nginx
