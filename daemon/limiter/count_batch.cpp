#include "limiter/count_batch.hpp"

#include <algorithm>
#include <limits>
#include <memory>
#include <span>

namespace rlbpf {
namespace {

using LogEntries = std::span<const TimeLog::Entry>;

// Sums of a few times and counts within this do not overflow.
constexpr std::int64_t kLargestStored = std::int64_t{1} << 60;

LogEntries entries_of(const CountBatch& batch, const KeyCount& count) {
  return LogEntries(batch.entries).subspan(count.index, count.value);
}

// Calls `emit` with each time of either log, and with its amount in `left` plus `sign` times that in `right`.
template <typename Left, typename Emit>
void sum_by_time(const Left& left, LogEntries right, int sign, Emit emit) {
  constexpr Nanos kNever = std::numeric_limits<Nanos>::max();
  constexpr std::int64_t kMost = std::numeric_limits<std::int32_t>::max();
  for (std::size_t l = 0, r = 0; l < left.size() || r < right.size();) {
    const Nanos time = std::min(l < left.size() ? Nanos{left[l].time} : kNever,
                                r < right.size() ? Nanos{right[r].time} : kNever);
    std::int64_t amount = 0;
    for (; l < left.size() && left[l].time == time; ++l) amount += left[l].amount;
    for (; r < right.size() && right[r].time == time; ++r) amount += sign * std::int64_t{right[r].amount};
    if (amount != 0) emit(time, static_cast<std::int32_t>(std::clamp(amount, -kMost, kMost)));
  }
}

// The same number of tokens at another price.
Nanos repriced(Nanos owed, Nanos interval, Nanos new_interval) {
  if (interval == new_interval) return owed;
  constexpr auto kMost = static_cast<double>(kLargestStored);
  const double tokens = static_cast<double>(owed) / static_cast<double>(interval);
  return static_cast<Nanos>(std::clamp(tokens * static_cast<double>(new_interval), -kMost, kMost));
}

void add_to_bucket(Usage& usage, const KeyCount& count, Nanos at) {
  if (usage.interval == 0) {
    usage.interval = count.value;
    usage.expires = count.expires;
  } else {
    usage.expires =
        std::min(kLargestStored, usage.expires + repriced(count.expires - at, count.value, usage.interval));
  }
  usage.is_overdrawn |= count.is_overdrawn != 0;
}

void add_to_fixed_window(Usage& usage, const KeyCount& count) {
  if (usage.expires == 0 || static_cast<std::int32_t>(count.index - usage.moment) > 0) {
    usage.count = 0;
    usage.moment = count.index;
    usage.expires = count.expires;
  }
  if (usage.moment == count.index)
    usage.count = std::clamp<std::int64_t>(usage.count + count.value, 0, kLargestStored);
}

void add_to_sliding_window(Usage& usage, const KeyCount& count, LogEntries entries) {
  const std::unique_ptr<TimeLog> own(std::exchange(usage.log, new TimeLog));
  const auto add = [&](Nanos time, std::int32_t amount) { usage.log->add(time, amount); };
  own ? sum_by_time(*own, entries, 1, add) : sum_by_time(LogEntries(), entries, 1, add);
  usage.expires = std::max(usage.expires, count.expires);
}

// Appends `count`, whose entries are `entries`, less what `earlier` had of its key in `before`.
void append_change(CountBatch& changes, KeyCount count, LogEntries entries, const CountBatch& earlier,
                   const KeyCount* before) {
  const Nanos now = changes.at.steady;
  if (before != nullptr && (before->expires <= now || before->algorithm != count.algorithm)) before = nullptr;
  if (count.algorithm == Algorithm::token_bucket) {
    if (before != nullptr) count.expires -= repriced(before->expires - now, before->value, count.value);
    if (count.expires == now) return;
  } else if (count.algorithm == Algorithm::fixed_window) {
    if (before != nullptr && before->index == count.index) count.value -= before->value;
  } else {
    count.index = static_cast<std::uint32_t>(changes.entries.size());
    sum_by_time(entries, before != nullptr ? entries_of(earlier, *before) : LogEntries(), -1,
                [&](Nanos time, std::int32_t amount) { changes.entries.push_back({time, amount}); });
    count.value = std::ssize(changes.entries) - count.index;
  }
  if (count.value != 0) changes.counts.push_back(count);
}

}  // namespace

void CountBatch::copy_from(const KeyTable& table, std::size_t shard, Instant now, Nanos margin) {
  at = now;
  const KeyTable::Visitor copy = [this](Fingerprint key, const Usage& usage) {
    KeyCount count{key, usage.expires, 0, 0, usage.worth, usage.algorithm, usage.is_overdrawn};
    if (usage.algorithm == Algorithm::token_bucket) {
      count.value = usage.interval;
    } else if (usage.algorithm == Algorithm::fixed_window) {
      count.value = usage.count;
      count.index = usage.moment;
    } else if (usage.algorithm == Algorithm::sliding_window && usage.log != nullptr) {
      count.value = static_cast<std::int64_t>(usage.log->size());
      count.index = static_cast<std::uint32_t>(entries.size());
      for (std::size_t i = 0; i < usage.log->size(); ++i) entries.push_back((*usage.log)[i]);
    }
    if (count.value > 0) counts.push_back(count);
  };
  do {
    counts.clear();
    entries.clear();
  } while (!table.visit(shard, now.steady + margin, copy));
}

void CountBatch::add_to(KeyTable& table, Instant now) const {
  for (const KeyCount& count : counts) {
    const bool is_refund = count.algorithm == Algorithm::token_bucket && count.expires < at.steady;
    if (count.expires <= now.steady && !is_refund) continue;
    const auto add = [&](Usage& usage) {
      if (usage.expires <= now.steady) {
        forget(usage);
        usage.algorithm = count.algorithm;
      }
      if (usage.algorithm != count.algorithm) return;
      usage.worth = std::max(usage.worth, count.worth);
      switch (count.algorithm) {
        case Algorithm::token_bucket: return add_to_bucket(usage, count, at.steady);
        case Algorithm::fixed_window: return add_to_fixed_window(usage, count);
        default: return add_to_sliding_window(usage, count, entries_of(*this, count));
      }
    };
    table.edit(count.key, now, std::cref(add));
  }
}

void CountBatch::shift(Nanos offset) {
  at.steady += offset;
  for (KeyCount& count : counts) count.expires += offset;
  for (TimeLog::Entry& entry : entries) entry.time += offset;
}

void CountBatch::sort() { std::ranges::sort(counts, {}, &KeyCount::key); }

CountBatch CountBatch::changes_since(const CountBatch& earlier) const {
  CountBatch changes{.at = at};
  const auto take_back = [&](const KeyCount& gone) {
    if (gone.expires <= at.steady) return;
    KeyCount nothing = gone;
    if (gone.algorithm == Algorithm::token_bucket) {
      nothing.expires = at.steady;
    } else {
      nothing.value = 0;
    }
    append_change(changes, nothing, {}, earlier, &gone);
  };
  auto before = earlier.counts.begin();
  for (const KeyCount& count : counts) {
    while (before != earlier.counts.end() && before->key < count.key) take_back(*before++);
    const bool was_there = before != earlier.counts.end() && before->key == count.key;
    const bool has_log = count.algorithm == Algorithm::sliding_window;
    append_change(changes, count, has_log ? entries_of(*this, count) : LogEntries(), earlier,
                  was_there ? &*before++ : nullptr);
  }
  std::for_each(before, earlier.counts.end(), take_back);
  return changes;
}

bool CountBatch::is_valid() const {
  const auto fits = [](std::int64_t number) { return number >= -kLargestStored && number <= kLargestStored; };
  const auto time_of = [](const TimeLog::Entry& entry) { return Nanos{entry.time}; };
  const auto is_sound = [&](const KeyCount& count) {
    if (count.key % 2 == 0 || !fits(count.expires) || !fits(count.value)) return false;
    switch (count.algorithm) {
      case Algorithm::token_bucket: return count.value > 0;
      case Algorithm::fixed_window: return true;
      case Algorithm::sliding_window:
        return count.value > 0 && count.index + count.value <= std::ssize(entries) &&
               std::ranges::is_sorted(entries_of(*this, count), {}, time_of);
      default: return false;
    }
  };
  return fits(at.steady) && at.wall >= 0 && std::ranges::all_of(entries, fits, time_of) &&
         std::ranges::all_of(counts, is_sound);
}

}  // namespace rlbpf
