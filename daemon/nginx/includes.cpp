#include "nginx/includes.hpp"

#include <fnmatch.h>

#include <algorithm>
#include <map>
#include <utility>

#include "base/files.hpp"
#include "base/text.hpp"
#include "nginx/bounds.hpp"

namespace rlbpf::nginx {
namespace {

class IncludeExpander {
 public:
  IncludeExpander(IncludedFiles& files, std::vector<std::string>& notes) : files_(files), notes_(notes) {}

  Result<> copy_file(const std::vector<Directive>& file, std::vector<Directive>& out, std::size_t depth) {
    open_files_.push_back(&file);
    RLBPF_CHECK(copy_block(file, out, depth));
    open_files_.pop_back();
    return {};
  }

 private:
  Result<> copy_block(const std::vector<Directive>& block, std::vector<Directive>& out, std::size_t depth) {
    for (const Directive& directive : block) {
      if (depth > kMostNesting) {
        return fail("{}:{}: blocks and includes nest more than {} deep", directive.file, directive.line,
                    kMostNesting);
      }
      RLBPF_CHECK(count_memory(directive));
      if (is_include(directive)) {
        RLBPF_CHECK(copy_included(directive, out, depth + 1));
        continue;
      }
      out.push_back(
          {directive.name, directive.arguments, {}, directive.has_block, directive.file, directive.line});
      RLBPF_CHECK(copy_block(directive.block, out.back().block, depth + 1));
    }
    return {};
  }

  Result<> copy_included(const Directive& include, std::vector<Directive>& out, std::size_t depth) {
    if (include.arguments.size() != 1 || include.arguments[0].empty()) {
      return fail("{}:{}: include takes one path", include.file, include.line);
    }
    const auto [found, is_new] = paths_.try_emplace(include.arguments[0]);
    if (is_new) {
      auto paths = files_.find(include, notes_);
      RLBPF_CHECK(paths);
      found->second = std::move(*paths);
    }
    for (const std::string& path : found->second) {
      RLBPF_CHECK(count_memory(include));  // so that empty files cannot be included without end
      const auto file = files_.read(path, include);
      RLBPF_CHECK(file);
      if (std::ranges::find(open_files_, *file) != open_files_.end()) {
        return Failure(about_include(include, printable(path) + " includes itself"));
      }
      RLBPF_CHECK(copy_file(**file, out, depth));
    }
    return {};
  }

  Result<> count_memory(const Directive& directive) {
    memory_ += memory_of(directive);
    if (memory_ <= kMostMemory) return {};
    return fail("{}:{}: with its includes, the configuration takes more than {} MiB of memory",
                directive.file, directive.line, kMostMemory >> 20);
  }

  IncludedFiles& files_;
  std::vector<std::string>& notes_;
  std::map<std::string, std::vector<std::string>> paths_;  // by the argument of `include`
  std::vector<const std::vector<Directive>*> open_files_;
  std::size_t memory_ = 0;
};

}  // namespace

Result<Config> expand_includes(const std::vector<Directive>& main, IncludedFiles& files) {
  Config config;
  RLBPF_CHECK(IncludeExpander(files, config.notes).copy_file(main, config.directives, 0));
  return config;
}

std::string included_path(const std::string& main_file, const Directive& include) {
  const std::string& path = include.arguments[0];
  const std::string folder = parent_folder(main_file);
  if (path.starts_with('/') || folder == ".") return path;
  return folder + (folder.ends_with('/') ? "" : "/") + path;
}

bool fits_wildcard(const std::string& pattern, const std::string& path) {
  return fnmatch(pattern.c_str(), path.c_str(), FNM_PATHNAME | FNM_PERIOD) == 0;
}

std::string about_include(const Directive& include, std::string_view text) {
  return fmt::format("{}:{}: include {}: {}", include.file, include.line, printable(include.arguments[0]),
                     text);
}

}  // namespace rlbpf::nginx
