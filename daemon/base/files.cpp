#include "base/files.hpp"

#include <dirent.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <cstdio>

#include "base/encoding.hpp"

namespace rlbpf {
namespace {

bool write_all(int fd, std::string_view content) {
  while (!content.empty()) {
    const ssize_t written = write(fd, content.data(), content.size());
    if (written < 0 && errno != EINTR) return false;
    if (written > 0) content.remove_prefix(written);
  }
  return true;
}

}  // namespace

Result<std::string> read_file(const std::string& path, std::size_t most) {
  const Descriptor file(path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return fail("cannot read {}: {}", path, describe_errno());
  std::string content;
  std::array<char, 65536> chunk{};
  while (true) {
    const ssize_t count = read(file.get(), chunk.data(), chunk.size());
    if (count == 0) return content;
    if (count < 0 && errno != EINTR) return fail("cannot read {}: {}", path, describe_errno());
    if (count > 0) content.append(chunk.data(), count);
    if (content.size() > most) return fail("{} is larger than the limit of {} MiB", path, most >> 20);
  }
}

Result<std::string> read_text_file(const std::string& path, std::size_t most) {
  const auto bytes = read_file(path, most);
  RLBPF_CHECK(bytes);
  auto text = decode_text(*bytes);
  if (!text) return fail("{}: {}", path, text.error());
  return text;
}

Result<> replace_file(const std::string& path, std::string_view content) {
  const std::string draft = path + ".draft";
  const Descriptor file(open(draft.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!file || !write_all(file.get(), content) || fsync(file.get()) != 0 ||
      rename(draft.c_str(), path.c_str()) != 0) {
    const std::string cause = describe_errno();
    unlink(draft.c_str());
    return fail("cannot write {}: {}", path, cause);
  }
  const Descriptor folder(open(parent_folder(path).c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (folder) fsync(folder.get());
  return {};
}

Result<> make_folders(const std::string& path, mode_t mode) {
  if (is_folder(path)) return {};
  if (const std::string parent = parent_folder(path); parent != path) RLBPF_CHECK(make_folders(parent, 0755));
  if (mkdir(path.c_str(), mode) != 0) {
    const std::string cause = describe_errno();
    if (!is_folder(path)) return fail("cannot create the folder {}: {}", path, cause);
  }
  return {};
}

Result<std::vector<std::string>> list_folder(const std::string& path) {
  std::vector<std::string> names;
  DIR* folder = opendir(path.c_str());
  if (folder == nullptr) {
    if (errno == ENOENT) return names;
    return fail("cannot read the folder {}: {}", path, describe_errno());
  }
  while (const dirent* entry = readdir(folder)) {
    const std::string_view name = entry->d_name;
    if (name != "." && name != "..") names.emplace_back(name);
  }
  closedir(folder);
  std::ranges::sort(names);
  return names;
}

bool is_folder(const std::string& path) {
  struct stat status{};
  return stat(path.c_str(), &status) == 0 && S_ISDIR(status.st_mode);
}

std::string parent_folder(const std::string& path) {
  const std::size_t slash = path.rfind('/', path.find_last_not_of('/'));
  if (slash == std::string::npos) return ".";
  return path.substr(0, std::max<std::size_t>(slash, 1));
}

Result<Descriptor> try_lock_folder(const std::string& path) {
  Descriptor folder(open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!folder) return fail("cannot open the folder {}: {}", path, describe_errno());
  if (flock(folder.get(), LOCK_EX | LOCK_NB) == 0) return folder;
  if (errno == EWOULDBLOCK) return Descriptor();
  return fail("cannot lock the folder {}: {}", path, describe_errno());
}

}  // namespace rlbpf
