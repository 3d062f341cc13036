#include "app/policy_watch.hpp"

#include <algorithm>
#include <vector>

#include "app/file_stamp.hpp"
#include "base/files.hpp"
#include "policy/parse.hpp"

namespace rlbpf {
namespace {

// The first half of a file is often a valid policy, so a writer gets time to finish.
constexpr Nanos kWatchRest = 500 * kMillisecond;
constexpr Nanos kWatchRestWhileOpen = 10 * kSecond;

}  // namespace

PolicyWatch::Stamps PolicyWatch::take_stamps() {
  // Picking a folder's documents may read the start of its other files, so it waits for a change.
  Stamps entries;
  if (const auto names = list_folder(path_)) {
    for (const std::string& name : *names) entries[name] = stamp_of_file(path_ + "/" + name);
  }
  if (entries != listed_) {
    documents_ = list_documents(path_).value_or(std::vector{path_});
    listed_ = std::move(entries);
  }
  Stamps stamps;
  for (const std::string& path : documents_) stamps[path] = stamp_of_file(path);
  for (const std::string& path : named_files_) stamps[path] = stamp_of_file(path);
  return stamps;
}

bool PolicyWatch::is_at_rest(const Stamps& stamps, Nanos now) {
  if (stamps != latest_) {
    latest_ = stamps;
    latest_since_ = now;
  }
  const Nanos rest = now - latest_since_;
  const auto is_open = [](const auto& entry) { return is_open_for_writing(entry.first); };
  return rest >= kWatchRestWhileOpen || (rest >= kWatchRest && std::ranges::none_of(stamps, is_open));
}

void PolicyWatch::look(Nanos now) {
  const Stamps stamps = take_stamps();
  if (stamps == handled_ || !is_at_rest(stamps, now)) return;

  Diagnostics diagnostics;
  LoadedPolicy loaded = load_policy(path_, diagnostics);
  handled_.reset();
  named_files_ = loaded.bundle.unreadable_files;
  for (const auto& [path, text] : loaded.bundle.files) named_files_.insert(path);
  // A file changed while it was read, or is newly named and has yet to be seen at rest.
  if (take_stamps() != stamps) return;
  handled_ = stamps;
  manager_.follow(std::move(loaded), diagnostics);
}

}  // namespace rlbpf
