#include "app/revision_store.hpp"

#include <unistd.h>

#include <algorithm>

#include "app/state_file.hpp"
#include "base/files.hpp"
#include "base/text.hpp"

namespace rlbpf {

std::vector<std::uint64_t> RevisionStore::numbers() const {
  std::vector<std::uint64_t> found;
  for (const std::string& name : list_folder(folder_).value_or(std::vector<std::string>())) {
    std::string_view extension = name;
    const auto number = parse_number<std::uint64_t>(take_until(extension, '.'));
    if (number && extension == "policy") found.push_back(*number);
  }
  std::ranges::sort(found, std::greater());
  return found;
}

Result<v1::StoredRevision> RevisionStore::read(std::uint64_t number) const {
  v1::StoredRevision revision;
  RLBPF_CHECK(read_state_file(path(number), revision));
  return revision;
}

Result<> RevisionStore::write(const v1::StoredRevision& revision) const {
  RLBPF_CHECK(make_folders(folder_, 0700));
  return write_state_file(path(revision.revision().revision()), revision);
}

void RevisionStore::remove(std::uint64_t number) const { unlink(path(number).c_str()); }

void RevisionStore::prune(std::uint64_t spared) const {
  const std::vector<std::uint64_t> all = numbers();
  for (std::size_t i = kKept; i < all.size(); ++i) {
    if (all[i] != spared) remove(all[i]);
  }
}

}  // namespace rlbpf
