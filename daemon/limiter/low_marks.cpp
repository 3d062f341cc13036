#include "limiter/low_marks.hpp"

#include <algorithm>

namespace rlbpf {

void LowMarks::note(Nanos now, double owed) {
  constexpr std::size_t kMostMarks = 16;
  if (!marks_.empty() && marks_.back().time >= now) return;
  while (!marks_.empty() && marks_.back().owed >= owed) marks_.pop_back();
  marks_.push_back({now, owed});
  if (marks_.size() <= kMostMarks) return;
  // Losing a mark errs toward the client, by no more than the gap that it leaves.
  const auto gap = [&](std::size_t i) { return marks_[i + 1].owed - marks_[i - 1].owed; };
  std::size_t least = 1;
  for (std::size_t i = 2; i < kMostMarks; ++i) least = gap(i) < gap(least) ? i : least;
  marks_.erase(marks_.begin() + static_cast<std::ptrdiff_t>(least));
}

double LowMarks::refund(Nanos charged_at, double amount) {
  const auto next = std::ranges::upper_bound(marks_, charged_at, {}, &Mark::time);
  if (next == marks_.end()) return amount;
  amount = std::min(amount, next->owed);
  for (auto each = next; each != marks_.end(); ++each) each->owed -= amount;
  marks_.erase(std::ranges::lower_bound(marks_.begin(), next, next->owed, {}, &Mark::owed), next);
  return amount;
}

}  // namespace rlbpf
