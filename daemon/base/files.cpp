#include "base/files.hpp"

#include <dirent.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstdio>
#include <optional>
#include <utility>

#include "base/compression.hpp"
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

Failure file_too_large(const std::string& path, std::size_t most) {
  if (most < 1 << 20) return fail("{} is larger than the limit of {} bytes", path, most);
  return fail("{} is larger than the limit of {} MiB", path, most >> 20);
}

// Zero where the size is not known ahead, as of a pipe or a file in /proc.
std::size_t bytes_left_in(int fd) {
  struct stat status{};
  if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode)) return 0;
  return std::max<off_t>(0, status.st_size - std::max<off_t>(0, lseek(fd, 0, SEEK_CUR)));
}

// Shorter than `size` only at the end of the file.
std::optional<std::string> read_block_of(int fd, std::size_t size) {
  std::string block(size, '\0');
  std::size_t filled = 0;
  while (filled < size) {
    const ssize_t count = read(fd, block.data() + filled, size - filled);
    if (count == 0) break;
    if (count < 0 && errno != EINTR) return std::nullopt;
    if (count > 0) filled += count;
  }
  block.resize(filled);
  return block;
}

}  // namespace

Result<std::string> read_file(const std::string& path, std::size_t most) {
  constexpr std::size_t kSmallestBlock = 4096;
  constexpr std::size_t kLargestBlock = 1 << 20;
  const Descriptor file(path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return fail("cannot read {}: {}", path, describe_errno());
  // Files in /sys claim a page, whatever they hold.
  const std::size_t expected = bytes_left_in(file.get());
  if (expected > std::max<std::size_t>(most, getpagesize())) return file_too_large(path, most);
  // One string would be copied as it grew, and so take up to twice the bound.
  std::vector<std::string> blocks;
  std::size_t total = 0;
  for (std::size_t size = std::max(expected, kSmallestBlock);; size = std::min(total, kLargestBlock)) {
    const std::size_t wanted = std::min(size, most - total) + 1;
    auto block = read_block_of(file.get(), wanted);
    if (!block) return fail("cannot read {}: {}", path, describe_errno());
    total += block->size();
    if (total > most) return file_too_large(path, most);
    blocks.push_back(std::move(*block));
    if (blocks.back().size() < wanted) break;
  }
  if (blocks.size() == 1) return std::move(blocks.front());
  std::string content;
  content.reserve(total);
  for (std::string& block : blocks) content += std::exchange(block, {});
  return content;
}

Result<std::string> read_text_file(const std::string& path, std::size_t most) {
  const auto bytes = read_file(path, most);
  RLBPF_CHECK(bytes);
  if (const std::string_view format = compression_of(*bytes); !format.empty()) {
    return fail("{} is compressed with {}; unpack it{}", path, format,
                format == "zip" ? ", or save it as CSV if it is a spreadsheet" : " first");
  }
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
