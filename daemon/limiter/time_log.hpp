#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "base/clock.hpp"

namespace rlbpf {

// Amounts by their times, in ascending order, in a ring that grows as needed.
class TimeLog {
 public:
  struct [[gnu::packed]] Entry {
    Nanos time = 0;
    std::int32_t amount = 0;
  };

  std::size_t size() const { return size_; }
  std::int64_t total() const { return total_; }
  const Entry& operator[](std::size_t index) const { return ring_[place_of(index)]; }

  // Takes `amount` off the oldest entries.
  void drop_oldest(std::int64_t amount) {
    while (amount > 0 && size_ > 0) {
      Entry& oldest = ring_[place_of(0)];
      amount -= take_from(oldest, amount);
      if (oldest.amount > 0) return;
      ++first_;
      --size_;
    }
  }

  // `time` must not be before the newest entry's.
  void add(Nanos time, std::int32_t amount) {
    if (amount <= 0) return;
    if (size_ == ring_.size()) {
      std::vector<Entry> larger(size_ == 0 ? 2 : size_ * 2);
      for (std::size_t i = 0; i < size_; ++i) larger[i] = (*this)[i];
      ring_ = std::move(larger);
      first_ = 0;
    }
    ring_[place_of(size_++)] = {time, amount};
    total_ += amount;
  }

  // Takes `amount` off the entries of `time`, looking from the newest.
  void remove(Nanos time, std::int64_t amount) {
    for (std::size_t after = size_; amount > 0 && after > 0 && (*this)[after - 1].time >= time; --after) {
      Entry& entry = ring_[place_of(after - 1)];
      if (entry.time == time) amount -= take_from(entry, amount);
      if (entry.amount > 0) continue;
      for (std::size_t i = after; i < size_; ++i) ring_[place_of(i - 1)] = (*this)[i];
      --size_;
    }
  }

 private:
  std::size_t place_of(std::size_t index) const { return (first_ + index) & (ring_.size() - 1); }
  std::int64_t take_from(Entry& entry, std::int64_t most) {
    const auto taken = static_cast<std::int32_t>(std::min(most, std::int64_t{entry.amount}));
    entry.amount -= taken;
    total_ -= taken;
    return taken;
  }

  std::vector<Entry> ring_;  // its size is a power of two
  std::size_t first_ = 0;
  std::size_t size_ = 0;
  std::int64_t total_ = 0;
};

}  // namespace rlbpf
