#include "nginx/config.hpp"

#include <algorithm>
#include <filesystem>
#include <map>
#include <system_error>
#include <utility>

#include "base/encoding.hpp"
#include "base/files.hpp"
#include "base/text.hpp"
#include "nginx/bounds.hpp"
#include "nginx/dump.hpp"
#include "nginx/includes.hpp"
#include "nginx/lexer.hpp"

namespace rlbpf::nginx {
namespace {

Failure config_file_too_large(std::string_view path) {
  return fail("{} is larger than the limit of {} MiB", path, kMostFileBytes >> 20);
}

Result<std::string> read_config_file(const std::string& path) {
  std::error_code unknown;  // a pipe has no size, and is bounded as it is read
  const auto size = std::filesystem::file_size(path, unknown);
  if (!unknown && size > kMostFileBytes) return config_file_too_large(path);
  auto bytes = read_file(path, kMostFileBytes);
  RLBPF_CHECK(bytes);
  // nginx takes any bytes, such as a comment in Latin-1.
  return decode_text(*bytes).value_or(std::move(*bytes));
}

class FilesOnDisk : public IncludedFiles {
 public:
  explicit FilesOnDisk(std::string main) : main_(std::move(main)) {}

  Result<Config> read_all(std::string_view main_text) {
    std::vector<Directive>& main = files_[real_path(main_)];
    RLBPF_CHECK(Lexer(main_, main_text, memory_).read(main));
    return expand_includes(main, *this);
  }

  Result<std::vector<std::string>> find(const Directive& include, std::vector<std::string>& notes) override {
    const std::string pattern = included_path(main_, include);
    // To read_file, "-" is standard input.
    if (!has_wildcard(include.arguments[0])) return std::vector{pattern == "-" ? "./-" : pattern};
    const std::size_t wildcard =
        pattern.size() - include.arguments[0].size() + include.arguments[0].find_first_of("*?[");
    const std::string folder = pattern.substr(0, pattern.rfind('/', wildcard) + 1);
    if (!folder.empty() && !is_folder(folder)) {
      notes.push_back(
          about_include(include, "there is no folder " + printable(folder) + ", so nothing is included"));
    }
    std::vector<std::string> paths{folder};
    for (const std::string_view step : split_any(std::string_view(pattern).substr(folder.size()), "/")) {
      auto deeper = entries_that_fit(paths, std::string(step));
      if (!deeper) return Failure(about_include(include, deeper.error()));
      paths = std::move(*deeper);
    }
    std::ranges::sort(paths);
    return paths;
  }

  Result<const std::vector<Directive>*> read(const std::string& path, const Directive& include) override {
    const auto [known, is_new_path] = by_path_.try_emplace(path);
    if (!is_new_path) return known->second;
    const auto [file, is_new_file] = files_.try_emplace(real_path(path));
    known->second = &file->second;
    if (!is_new_file || file->first == "/dev/null") return known->second;
    const auto text = read_included(path);
    if (!text) return Failure(about_include(include, text.error()));
    RLBPF_CHECK(Lexer(path, *text, memory_).read(file->second));
    return known->second;
  }

 private:
  static std::string real_path(const std::string& path) {
    std::error_code missing;
    const std::filesystem::path real = std::filesystem::canonical(path, missing);
    return missing ? path : real.string();
  }

  Result<std::string> read_included(const std::string& path) {
    std::error_code missing;
    const auto status = std::filesystem::status(path, missing);
    if (missing) {
      return fail("cannot read {}: {}; the output of nginx -T holds every file", printable(path),
                  missing.message());
    }
    // A pipe or a device could keep the reader waiting for ever.
    if (!std::filesystem::is_regular_file(status)) return fail("{} is not a regular file", printable(path));
    auto text = read_config_file(path);
    if (text && (text_bytes_ += text->size()) > kMostTextBytes) {
      return fail("the files together are larger than the limit of {} MiB", kMostTextBytes >> 20);
    }
    return text;
  }

  // glob(3) has no bound on its work, and skips a folder that it may not read.
  Result<std::vector<std::string>> entries_that_fit(const std::vector<std::string>& folders,
                                                    const std::string& step) {
    constexpr std::size_t kCostOfListing = 100;  // in names compared
    std::vector<std::string> paths;
    for (const std::string& folder : folders) {
      const std::string start = folder.empty() ? "./" : folder.ends_with('/') ? folder : folder + "/";
      if (!is_folder(start)) continue;
      auto names = step == "." || step == ".." ? std::vector{step} : list_folder(start);
      RLBPF_CHECK(names);
      compared_ += kCostOfListing + names->size();
      if (compared_ > kMostNamesCompared) return fail("there are too many files to search");
      for (const std::string& name : *names) {
        if (fits_wildcard(step, name)) paths.push_back(start + name);
      }
    }
    return paths;
  }

  std::string main_;
  std::map<std::string, std::vector<Directive>> files_;  // by path with links resolved
  std::map<std::string, const std::vector<Directive>*> by_path_;
  std::size_t memory_ = 0;
  std::size_t text_bytes_ = 0;
  std::size_t compared_ = 0;
};

}  // namespace

Result<Config> read_config(const std::string& path) {
  const auto text = read_config_file(path);
  RLBPF_CHECK(text);
  return read_config_text(path == "-" ? "standard input" : path, *text);
}

Result<Config> read_config_text(std::string_view name, std::string_view text) {
  if (text.size() > kMostFileBytes) return config_file_too_large(name);
  if (auto dump = read_dump(name, text)) return std::move(*dump);
  return FilesOnDisk(std::string(name)).read_all(text);
}

}  // namespace rlbpf::nginx
