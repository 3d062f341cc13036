#pragma once

#include <vector>

#include "base/clock.hpp"

namespace rlbpf {

// The least that a bucket has owed since each moment. A refund is capped at that amount, as the bucket has
// regained the rest by refilling. borrow.lua keeps the same marks.
class LowMarks {
 public:
  // `owed` is in tokens, just before more are taken.
  void note(Nanos now, double owed);
  // How much comes back of `amount`, which was taken at `charged_at`.
  double refund(Nanos charged_at, double amount);

 private:
  struct Mark {
    Nanos time = 0;
    double owed = 0;
  };

  std::vector<Mark> marks_;  // both members ascend
};

}  // namespace rlbpf
