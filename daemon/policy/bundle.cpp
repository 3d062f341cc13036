#include "policy/bundle.hpp"

#include <re2/re2.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>

#include "base/crypto.hpp"
#include "base/files.hpp"
#include "base/text.hpp"
#include "policy/bounds.hpp"

namespace rlbpf {
namespace {

bool is_policy_name(const std::string& name) {
  const std::string plain = lowered(name);
  return !plain.starts_with('.') &&
         (plain.ends_with(".yaml") || plain.ends_with(".yml") || plain.ends_with(".json"));
}

// envoyproxy/ratelimit reads a file of any name. Only its start is tested, so that one with a mistake further
// down is reported, not passed over.
bool is_envoy_file(const std::string& name, const std::string& path) {
  static const RE2 kSetAside(R"((?i)^\.|~$|\.(ya?ml|json)\.|\.(bak|old|orig)$)", RE2::Latin1);
  static const RE2 kStart(
      R"(^(\xef\xbb\xbf)?(([ \t\r]*(#.*)?|---.*|\w+:.*)\n)*(\{\s*)?["']?(domain|descriptors)["']?\s*:)",
      RE2::Latin1);
  constexpr std::size_t kStartBytes = 64 << 10;
  if (std::error_code error;
      RE2::PartialMatch(name, kSetAside) || !std::filesystem::is_regular_file(path, error))
    return false;
  std::string start(kStartBytes, '\0');
  std::ifstream file(path, std::ios::binary);
  start.resize(file.read(start.data(), kStartBytes).gcount());
  return RE2::PartialMatch(start, kStart);
}

std::string path_from_document(const std::string& path, std::string_view document) {
  const std::string folder = parent_folder(std::string(document));
  return path.starts_with('/') || (folder == "." && path != "-") ? path : folder + "/" + path;
}

}  // namespace

std::string Bundle::digest() const {
  std::string digests;
  for (const TextFile& document : documents) digests += sha256_hex(document.text);
  for (const auto& [name, value] : variables) digests += sha256_hex(name) + sha256_hex(value);
  for (const auto& [path, text] : files) digests += sha256_hex(text);
  return sha256_hex(digests);
}

Result<std::vector<std::string>> list_documents(const std::string& path) {
  std::vector<std::string> paths;
  if (is_folder(path)) {
    const auto names = list_folder(path);
    RLBPF_CHECK(names);
    for (const std::string& name : *names) {
      std::string file = fmt::format("{}{}{}", path, path.ends_with('/') ? "" : "/", name);
      if (is_policy_name(name) || is_envoy_file(name, file)) paths.push_back(std::move(file));
    }
    if (paths.empty()) return fail("the folder {} holds no .yaml, .yml or .json file", path);
  } else {
    paths.push_back(path);
  }
  return paths;
}

Result<Bundle> read_documents(const std::string& path) {
  const auto paths = list_documents(path);
  RLBPF_CHECK(paths);
  Bundle bundle{.source = path == "-" ? "<stdin>" : path};
  for (const std::string& document : *paths) {
    auto text = read_text_file(document, bounds::kDocumentBytes);
    RLBPF_CHECK(text);
    bundle.documents.push_back({document == "-" ? bundle.source : document, std::move(*text)});
  }
  return bundle;
}

Bundle bundle_of_text(std::string name, std::string text) {
  Bundle bundle{.source = name};
  bundle.documents.push_back({std::move(name), std::move(text)});
  return bundle;
}

std::optional<std::string> Inputs::variable(const std::string& name) {
  if (record_ != nullptr) {
    if (const char* value = std::getenv(name.c_str())) record_->variables[name] = value;
  }
  const auto found = bundle_.variables.find(name);
  if (found == bundle_.variables.end()) return std::nullopt;
  return found->second;
}

std::string Inputs::locate(const std::string& path, std::string_view named_in) {
  // The daemon's own working folder is another. No policy can spell this variable's name.
  const std::string working_folder = "working folder";
  std::string full = path_from_document(path, named_in);
  if (full.starts_with('/')) return full;
  if (std::error_code error; record_ != nullptr)
    record_->variables[working_folder] = std::filesystem::current_path(error).string();
  const auto found = bundle_.variables.find(working_folder);
  return found == bundle_.variables.end() ? full : (std::filesystem::path(found->second) / full).string();
}

Result<std::pair<std::string_view, std::string_view>> Inputs::file(const std::string& path,
                                                                   std::string_view named_in) {
  const std::string full = path_from_document(path, named_in);
  if (record_ != nullptr && !bundle_.files.contains(full)) {
    auto text = read_text_file(full, bounds::kNamedFileBytes);
    if (!text) record_->unreadable_files.insert(full);
    RLBPF_CHECK(text);
    record_->files[full] = std::move(*text);
  }
  const auto found = bundle_.files.find(full);
  if (found == bundle_.files.end()) return fail("{} was not sent with the policy", full);
  return std::pair<std::string_view, std::string_view>(found->first, found->second);
}

}  // namespace rlbpf
