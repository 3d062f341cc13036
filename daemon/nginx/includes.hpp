#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.hpp"
#include "nginx/config.hpp"

namespace rlbpf::nginx {

// Where includes are looked up: on the disk, or in the output of `nginx -T`.
class IncludedFiles {
 public:
  virtual ~IncludedFiles() = default;

  // The files that an `include` names, sorted. A doubt about it is added to `notes`.
  virtual Result<std::vector<std::string>> find(const Directive& include,
                                                std::vector<std::string>& notes) = 0;
  // Each file is parsed once, so equal pointers mean the same file.
  virtual Result<const std::vector<Directive>*> read(const std::string& path, const Directive& include) = 0;
};

// Copies the main file with each `include` replaced by what it names.
Result<Config> expand_includes(const std::vector<Directive>& main, IncludedFiles& files);

inline bool is_include(const Directive& directive) {
  return directive.name == "include" && !directive.has_block;
}
inline bool has_wildcard(std::string_view path) {
  return path.find_first_of("*?[") != std::string_view::npos;
}
// A relative path starts from the folder of the main file, whichever file holds the `include`.
std::string included_path(const std::string& main_file, const Directive& include);
// Whether a name or a path fits a pattern as the shell sees it.
bool fits_wildcard(const std::string& pattern, const std::string& path);
// "FILE:LINE: include PATH: text"
std::string about_include(const Directive& include, std::string_view text);

}  // namespace rlbpf::nginx
