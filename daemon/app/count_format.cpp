#include "app/count_format.hpp"

#include <unistd.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include <bit>
#include <cstring>

#include "base/files.hpp"

namespace rlbpf {
namespace {

constexpr std::string_view kCountsLine = "rlbpf-counts 1\n";
constexpr std::size_t kLargestBlock = std::size_t{256} << 20;

struct BlockHead {
  std::uint64_t size = 0;
  std::uint64_t checksum = 0;
};
struct CountsPreamble {
  KeyTable::Secret secret{};
  std::uint64_t clock_name = 0;
};
// The counts follow, and then the entries to the end of the block.
struct BatchHead {
  Instant at;
  std::uint64_t counts = 0;
};

// These are stored as they lie in memory, so a change to any of them needs a new version.
static_assert(std::endian::native == std::endian::little);
static_assert(sizeof(KeyCount) == 32 && sizeof(TimeLog::Entry) == 12 && sizeof(CountsPreamble) == 200);
static_assert(std::to_underlying(Algorithm::token_bucket) == 0 &&
              std::to_underlying(Algorithm::fixed_window) == 1 &&
              std::to_underlying(Algorithm::sliding_window) == 2);

template <typename T>
std::string_view raw_bytes(const T* first, std::size_t count = 1) {
  return {reinterpret_cast<const char*>(first), count * sizeof(T)};
}

// Moves `count` objects from the front of `bytes`, which must hold them.
template <typename T>
void take_raw(std::string_view& bytes, T* first, std::size_t count = 1) {
  bytes.remove_prefix(bytes.copy(reinterpret_cast<char*>(first), count * sizeof(T)));
}

std::uint64_t checksum_of(std::string_view bytes) { return XXH3_64bits(bytes.data(), bytes.size()); }

}  // namespace

CountClock CountClock::of_this_host() {
  const auto boot = read_file("/proc/sys/kernel/random/boot_id", 4096);
  const std::string offsets = read_file("/proc/self/timens_offsets", 4096).value_or("");
  return {boot ? checksum_of(*boot + offsets) : 0, instant_now};
}

std::uint64_t digest_of(const CountBatch& batch) {
  if (batch.counts.empty()) return 0;
  return checksum_of(raw_bytes(batch.counts.data(), batch.counts.size())) +
         checksum_of(raw_bytes(batch.entries.data(), batch.entries.size()));
}

Result<> CountWriter::begin(const KeyTable& table, const CountClock& clock) {
  RLBPF_CHECK(write_bytes(kCountsLine));
  const CountsPreamble preamble{table.secret(), clock.name};
  return write_block(raw_bytes(&preamble));
}

Result<> CountWriter::write(const CountBatch& batch) {
  if (batch.counts.empty()) return {};
  const BatchHead head{batch.at, batch.counts.size()};
  buffer_ = raw_bytes(&head);
  buffer_ += raw_bytes(batch.counts.data(), batch.counts.size());
  buffer_ += raw_bytes(batch.entries.data(), batch.entries.size());
  return write_block(buffer_);
}

Result<> CountWriter::write_block(std::string_view body) {
  if (body.size() > kLargestBlock) return fail("the counts are too large");
  const BlockHead head{body.size(), checksum_of(body)};
  RLBPF_CHECK(write_bytes(raw_bytes(&head)));
  return write_bytes(body);
}

Result<> CountWriter::write_bytes(std::string_view bytes) {
  bytes_ += bytes.size();
  while (!bytes.empty()) {
    const ssize_t written = ::write(fd_, bytes.data(), bytes.size());
    if (written < 0 && errno != EINTR) return Failure(describe_errno());
    if (written > 0) bytes.remove_prefix(written);
  }
  return {};
}

Result<> CountReader::begin() {
  const auto line = read_bytes(kCountsLine.size());
  RLBPF_CHECK(line);
  if (*line != kCountsLine) {
    const bool is_newer = line->starts_with(kCountsLine.substr(0, kCountsLine.find(' ') + 1));
    return Failure(is_newer ? "the format is that of a newer rlbpf" : "the data is damaged");
  }
  const auto block = read_block();
  RLBPF_CHECK(block);
  CountsPreamble preamble;
  if (block->size() != sizeof preamble) return fail("the data is damaged");
  std::string_view bytes = *block;
  take_raw(bytes, &preamble);
  table_.set_secret(preamble.secret);
  is_same_clock_ = clock_.name != 0 && clock_.name == preamble.clock_name;
  return {};
}

Result<> CountReader::read_snapshot() {
  while (true) {
    const auto block = read_block();
    RLBPF_CHECK(block);
    if (block->empty()) return {};
    RLBPF_CHECK(add_batch(*block));
  }
}

Result<> CountReader::read_changes() {
  const Result<> outcome = read_snapshot();
  return has_ended_ ? Result<>() : outcome;
}

Result<std::string> CountReader::read_bytes(std::size_t size) {
  std::string bytes(size, '\0');
  for (std::size_t done = 0; done < size;) {
    const ssize_t count = read(fd_, bytes.data() + done, size - done);
    has_ended_ = count == 0;
    if (has_ended_) return fail("the data is cut short");
    if (count < 0 && errno != EINTR) return Failure(errno == EAGAIN ? "no answer in time" : describe_errno());
    if (count > 0) done += count;
  }
  return bytes;
}

Result<std::string> CountReader::read_block() {
  BlockHead head;
  const auto head_bytes = read_bytes(sizeof head);
  RLBPF_CHECK(head_bytes);
  std::string_view bytes = *head_bytes;
  take_raw(bytes, &head);
  if (head.size > kLargestBlock) return fail("the data is damaged");
  auto body = read_bytes(head.size);
  if (body && checksum_of(*body) != head.checksum) return fail("the data is damaged");
  return body;
}

Result<> CountReader::add_batch(std::string_view block) {
  BatchHead head;
  if (block.size() < sizeof head) return fail("the data is damaged");
  take_raw(block, &head);
  if (head.counts > block.size() / sizeof(KeyCount)) return fail("the data is damaged");
  CountBatch batch{.at = head.at, .counts = std::vector<KeyCount>(head.counts)};
  take_raw(block, batch.counts.data(), batch.counts.size());
  batch.entries.resize(block.size() / sizeof(TimeLog::Entry));
  take_raw(block, batch.entries.data(), batch.entries.size());
  if (!block.empty() || !batch.is_valid()) return fail("the data is damaged");

  const Instant now = clock_.now();
  if (!is_same_clock_ || batch.at.steady > now.steady) {
    // Only the wall clock can tell how long ago that was. If it has been set back, no time has passed.
    const Nanos passed = std::clamp<Nanos>(now.wall - batch.at.wall, 0, 36500 * kDay);
    batch.shift(now.steady - passed - batch.at.steady);
  }
  batch.add_to(table_, now);
  return {};
}

}  // namespace rlbpf
