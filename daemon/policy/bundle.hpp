#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "base/result.hpp"

namespace rlbpf {

struct TextFile {
  std::string name;
  std::string text;

  bool operator==(const TextFile&) const = default;
};

// Everything that a policy depends on, so that it means the same wherever and whenever it is parsed.
struct Bundle {
  std::string source;  // the path that the user gave
  std::vector<TextFile> documents;
  std::map<std::string, std::string> variables;
  std::map<std::string, std::string> files;  // by path
  std::set<std::string> unreadable_files;

  // Of the content alone.
  std::string digest() const;
};

// The paths of the documents of a file or a folder.
Result<std::vector<std::string>> list_documents(const std::string& path);
// The documents of a file, a folder or "-". Parsing adds the variables and files that they name.
Result<Bundle> read_documents(const std::string& path);
Bundle bundle_of_text(std::string name, std::string text);

// Where a policy's variables and files come from.
class Inputs {
 public:
  // Reads the environment and the file system, and records in `bundle` what it read.
  static Inputs from_host(Bundle& bundle) { return {bundle, &bundle}; }
  // Reads only what `bundle` holds.
  static Inputs sealed(const Bundle& bundle) { return {bundle, nullptr}; }

  const Bundle& bundle() const { return bundle_; }
  std::optional<std::string> variable(const std::string& name);
  // A relative `path` starts at the folder of the document `named_in`. The views last as long as the bundle.
  Result<std::pair<std::string_view, std::string_view>> file(const std::string& path,
                                                             std::string_view named_in);
  // The absolute path of a file that stays out of the bundle, as each gateway reads its own.
  std::string locate(const std::string& path, std::string_view named_in);
  bool reads_host() const { return record_ != nullptr; }

 private:
  Inputs(const Bundle& bundle, Bundle* record) : bundle_(bundle), record_(record) {}

  const Bundle& bundle_;
  Bundle* record_;
};

}  // namespace rlbpf
