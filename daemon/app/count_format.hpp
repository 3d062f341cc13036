#pragma once

#include <functional>
#include <string>

#include "base/result.hpp"
#include "limiter/count_batch.hpp"

// Counts as bytes, in the state folder and between two daemons. Version 1 is the line "rlbpf-counts 1" and
// then blocks, each with its size and checksum: the table's secret with the name of the steady clock, the
// batches of a snapshot, and an empty block. Between daemons, batches of later changes follow.
namespace rlbpf {

// Readings of the steady clock can be compared only between clocks of one name.
struct CountClock {
  std::uint64_t name = 0;  // 0 if unknown
  std::function<Instant()> now;

  // Its name changes at each boot.
  static CountClock of_this_host();
};

// Equal for batches that hold the same counts.
std::uint64_t digest_of(const CountBatch& batch);

class CountWriter {
 public:
  explicit CountWriter(int fd) : fd_(fd) {}

  Result<> begin(const KeyTable& table, const CountClock& clock);
  Result<> write(const CountBatch& batch);
  Result<> end_snapshot() { return write_block({}); }
  std::size_t bytes() const { return bytes_; }

 private:
  Result<> write_block(std::string_view body);
  Result<> write_bytes(std::string_view bytes);

  int fd_;
  std::size_t bytes_ = 0;
  std::string buffer_;
};

// After an error, the table keeps the batches that were whole.
class CountReader {
 public:
  CountReader(int fd, KeyTable& table, CountClock clock) : fd_(fd), table_(table), clock_(std::move(clock)) {}

  // Gives the table the writer's secret, so nothing may have been hashed yet.
  Result<> begin();
  Result<> read_snapshot();
  // Returns when the writer has gone.
  Result<> read_changes();

 private:
  Result<std::string> read_bytes(std::size_t size);
  Result<std::string> read_block();
  Result<> add_batch(std::string_view block);

  int fd_;
  KeyTable& table_;
  CountClock clock_;
  bool is_same_clock_ = false;
  bool has_ended_ = false;
};

}  // namespace rlbpf
