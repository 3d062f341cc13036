#pragma once

#include <cstddef>
#include <vector>

#include "base/clock.hpp"

namespace rlbpf {

// Times in ascending order, in a ring that grows as needed.
class TimeLog {
 public:
  std::size_t size() const { return size_; }
  Nanos& operator[](std::size_t index) { return ring_[(first_ + index) & (ring_.size() - 1)]; }

  void drop_oldest() {
    ++first_;
    --size_;
  }

  void add(Nanos time) {
    if (size_ == ring_.size()) {
      std::vector<Nanos> larger(size_ == 0 ? 2 : size_ * 2);
      for (std::size_t i = 0; i < size_; ++i) larger[i] = (*this)[i];
      ring_ = std::move(larger);
      first_ = 0;
    }
    (*this)[size_++] = time;
  }

  // Removes one entry of `time`, looking from the newest.
  void remove(Nanos time) {
    std::size_t after = size_;
    while (after > 0 && (*this)[after - 1] > time) --after;
    if (after == 0 || (*this)[after - 1] != time) return;
    for (; after < size_; ++after) (*this)[after - 1] = (*this)[after];
    --size_;
  }

 private:
  std::vector<Nanos> ring_;  // its size is a power of two
  std::size_t first_ = 0;
  std::size_t size_ = 0;
};

}  // namespace rlbpf
