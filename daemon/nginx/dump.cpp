#include "nginx/dump.hpp"

#include <algorithm>
#include <filesystem>
#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "base/text.hpp"
#include "nginx/bounds.hpp"
#include "nginx/includes.hpp"
#include "nginx/lexer.hpp"

namespace rlbpf::nginx {
namespace {

constexpr std::string_view kDumpMarker = "# configuration file ";

std::string normal_dump_path(std::string_view path) { return std::filesystem::path(path).lexically_normal(); }

// The PATH of a line "# configuration file PATH:".
std::optional<std::string> path_in_marker(std::string_view line) {
  constexpr std::size_t kLongestLine = 4096;
  line = trim(line);
  if (!line.starts_with(kDumpMarker) || !line.ends_with(':') || line.size() > kLongestLine)
    return std::nullopt;
  return normal_dump_path(line.substr(kDumpMarker.size(), line.size() - kDumpMarker.size() - 1));
}

// What nginx prints on standard error, which `2>&1` mixes into the dump.
bool is_nginx_message(std::string_view line) {
  if (line.starts_with("nginx: ")) return true;
  constexpr std::string_view kLogStart = "0000/00/00 00:00:00 [";
  return std::ranges::equal(line.substr(0, kLogStart.size()), kLogStart, [](char seen, char shape) {
    return shape == '0' ? is_digit(seen) : seen == shape;
  });
}

// The dump from its first marker on, without nginx's messages. Empty if the text is not a dump.
std::string dump_without_messages(std::string_view text) {
  std::string dump;
  bool after_other_text = false;  // a container's start-up lines come before nginx's own
  while (!text.empty()) {
    const std::string_view line = take_until(text, '\n');
    if (is_nginx_message(line)) {
      after_other_text = false;
    } else if (!dump.empty() || (!after_other_text && path_in_marker(line))) {
      dump.append(line).append("\n");
    } else if (!trim(line).empty()) {
      after_other_text = true;
    }
  }
  return dump;
}

class DumpedFiles : public IncludedFiles {
 public:
  explicit DumpedFiles(std::string dump) : dump_(std::move(dump)) {}

  Result<Config> read_all() {
    for (std::size_t at = 0; (at = dump_.find(kDumpMarker, at)) != std::string::npos; ++at) {
      if (!follows(at, "\n\n")) continue;
      if (const auto path = marker_at(at)) last_after_blank_line_[*path] = at;
    }
    main_ = *marker_at(0);
    for (std::size_t at = 0; at < dump_.size();) {
      const auto next = read_file_at(at);
      RLBPF_CHECK(next);
      at = *next;
    }
    auto config = expand_includes(files_[main_], *this);
    if (config) config->notes.insert(config->notes.end(), doubts_.begin(), doubts_.end());
    return config;
  }

  Result<std::vector<std::string>> find(const Directive& include, std::vector<std::string>& notes) override {
    const std::string pattern = normal_dump_path(included_path(main_, include));
    if (!has_wildcard(pattern)) return std::vector{pattern};
    std::vector<std::string> paths;
    const std::string fixed = pattern.substr(0, pattern.find_first_of("*?[\\"));
    for (auto file = files_.lower_bound(fixed); file != files_.end() && file->first.starts_with(fixed);
         ++file) {
      if (++compared_ > kMostNamesCompared)
        return Failure(about_include(include, "there are too many files to search"));
      if (fits_wildcard(pattern, file->first)) paths.push_back(file->first);
    }
    // This may be an ordinary file that kept the first line of a dump.
    if (paths.empty() && files_.size() == 1) notes.push_back(about_include(include, kMissing));
    return paths;
  }

  Result<const std::vector<Directive>*> read(const std::string& path, const Directive& include) override {
    const auto file = files_.find(path);
    if (file == files_.end()) return Failure(about_include(include, kMissing));
    return &file->second;
  }

 private:
  static constexpr std::string_view kMissing =
      "the input starts as the output of nginx -T does, but it holds no such file";

  // Returns where the next file's marker is.
  Result<std::size_t> read_file_at(std::size_t marker) {
    const std::string path = *marker_at(marker);
    const std::size_t start = dump_.find('\n', marker) + 1;
    std::vector<Directive>& directives = files_[path];
    std::size_t searched = 0;
    Lexer lexer(path, std::string_view(dump_).substr(start), memory_, [&](std::size_t offset) {
      for (; searched < directives.size(); ++searched) remember_includes(directives[searched]);
      // nginx ends even an empty file with a line break of its own.
      return offset > 0 && starts_file(start + offset, path, start);
    });
    RLBPF_CHECK(lexer.read(directives));
    if (compared_ > kMostNamesCompared) return fail("{}:1: there are too many files to search", path);
    return start + lexer.offset();
  }

  // A comment can look like a marker. nginx prints each file once, and only after one that includes it.
  bool starts_file(std::size_t at, const std::string& current, std::size_t current_start) {
    if (!follows(at, "\n")) return false;
    const auto path = marker_at(at);
    if (!path || !is_included(*path)) return false;
    if (files_.contains(*path)) {
      if (*path != current && follows(at, "\n\n") && doubts_.empty()) {
        const auto line = 1 + std::count(dump_.begin() + current_start, dump_.begin() + at, '\n');
        doubts_.push_back(
            fmt::format("{}:{}: {} starts twice in the dump, and this start is read as a comment", current,
                        line, printable(*path)));
      }
      return false;
    }
    const auto likelier = last_after_blank_line_.find(*path);
    return follows(at, "\n\n") || likelier == last_after_blank_line_.end() || likelier->second < at;
  }

  void remember_includes(const Directive& directive) {
    if (is_include(directive) && directive.arguments.size() == 1) {
      const std::string path = normal_dump_path(included_path(main_, directive));
      (has_wildcard(path) ? included_patterns_ : included_paths_).insert(path);
    }
    for (const Directive& inner : directive.block) remember_includes(inner);
  }

  bool is_included(const std::string& path) {
    return included_paths_.contains(path) ||
           std::ranges::any_of(included_patterns_, [&](const std::string& pattern) {
             return ++compared_ > kMostNamesCompared || fits_wildcard(pattern, path);
           });
  }

  std::optional<std::string> marker_at(std::size_t at) const {
    return path_in_marker(std::string_view(dump_).substr(at, dump_.find('\n', at) - at));
  }

  bool follows(std::size_t at, std::string_view text) const {
    return std::string_view(dump_).substr(0, at).ends_with(text);
  }

  std::string dump_;
  std::string main_;
  std::map<std::string, std::vector<Directive>> files_;
  std::map<std::string, std::size_t> last_after_blank_line_;  // where most true markers stand
  std::set<std::string> included_paths_;
  std::set<std::string> included_patterns_;
  std::vector<std::string> doubts_;
  std::size_t memory_ = 0;
  std::size_t compared_ = 0;
};

}  // namespace

std::optional<Result<Config>> read_dump(std::string_view name, std::string_view text) {
  if (std::string dump = dump_without_messages(text); !dump.empty())
    return DumpedFiles(std::move(dump)).read_all();
  const std::string_view first_line = take_until(text, '\n');
  if (!is_nginx_message(first_line)) return std::nullopt;
  return Result<Config>(
      fail("{}:1: nginx printed no configuration, only messages such as: {}", name, printable(first_line)));
}

}  // namespace rlbpf::nginx
