#include "app/count_file.hpp"

#include <sys/stat.h>

#include <cstdio>

#include "base/files.hpp"

namespace rlbpf {
namespace {

// It bounds the time and the memory that a start can take.
constexpr std::size_t kLargestCountFile = std::size_t{4} << 30;

}  // namespace

CountFile::CountFile(std::string path, KeyTable& table, CountClock clock)
    : path_(std::move(path)),
      table_(table),
      clock_(std::move(clock)),
      is_unknown_(access(path_.c_str(), F_OK) == 0) {}

Result<> CountFile::load() {
  const Descriptor file(open(path_.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file && errno == ENOENT) return {};
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0) return fail("cannot read {}: {}", path_, describe_errno());
  if (std::cmp_greater(status.st_size, kLargestCountFile))
    return fail("{} is larger than the limit of {} GiB", path_, kLargestCountFile >> 30);
  CountReader reader(file.get(), table_, clock_);
  auto loaded = reader.begin();
  if (loaded) loaded = reader.read_snapshot();
  if (!loaded) return fail("cannot read {}: {}", path_, loaded.error());
  return {};
}

Result<std::size_t> CountFile::save(Nanos margin) {
  if (is_up_to_date(margin)) return 0;
  is_unknown_ = true;
  // Unlike replace_file, this needs memory for only one shard at a time.
  const std::string draft = path_ + ".draft";
  const Descriptor file(open(draft.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0600));
  auto written = file ? write_to(file.get(), margin) : Failure(describe_errno());
  if (written && (fsync(file.get()) != 0 || rename(draft.c_str(), path_.c_str()) != 0))
    written = Failure(describe_errno());
  if (!written) {
    unlink(draft.c_str());
    return fail("cannot write {}: {}", path_, written.error());
  }
  const Descriptor folder(open(parent_folder(path_).c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (folder) fsync(folder.get());
  is_unknown_ = false;
  return written;
}

bool CountFile::is_up_to_date(Nanos margin) {
  const Instant now = clock_.now();
  const bool has_new_margin = std::exchange(margin_, margin) != margin;
  // After a reboot, a step of the wall clock that the file has missed would pass for time.
  if (is_unknown_ || (wall_offset_ && std::abs(now.wall - now.steady - *wall_offset_) > kSecond))
    return false;
  CountBatch batch;
  for (std::size_t shard = 0; shard < saved_.size(); ++shard) {
    const std::uint64_t operations = table_.operations(shard);
    if (std::exchange(saved_[shard].operations, operations) == operations && !has_new_margin) continue;
    batch.copy_from(table_, shard, now, margin);
    if (digest_of(batch) != saved_[shard].digest) return false;
  }
  return true;
}

Result<std::size_t> CountFile::write_to(int fd, Nanos margin) {
  CountWriter writer(fd);
  RLBPF_CHECK(writer.begin(table_, clock_));
  CountBatch batch;
  for (std::size_t shard = 0; shard < saved_.size(); ++shard) {
    saved_[shard].operations = table_.operations(shard);
    batch.copy_from(table_, shard, clock_.now(), margin);
    saved_[shard].digest = digest_of(batch);
    RLBPF_CHECK(writer.write(batch));
    if (writer.bytes() >= kLargestCountFile) return fail("the counts are too large");
  }
  wall_offset_ = batch.at.wall - batch.at.steady;
  RLBPF_CHECK(writer.end_snapshot());
  return writer.bytes();
}

}  // namespace rlbpf
