#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>

#include "base/clock.hpp"
#include "proxy/rls_code.hpp"

namespace rlbpf {

// Written by one thread and read by any, so counting needs no locked instruction.
class Tally {
 public:
  void add(std::uint64_t amount = 1) { value_.store(get() + amount, std::memory_order_relaxed); }
  std::uint64_t get() const { return value_.load(std::memory_order_relaxed); }

 private:
  std::atomic<std::uint64_t> value_{0};
};

constexpr std::array<Nanos, 14> kDurationBounds{500 * kMicrosecond,
                                                kMillisecond,
                                                2500 * kMicrosecond,
                                                5 * kMillisecond,
                                                10 * kMillisecond,
                                                25 * kMillisecond,
                                                50 * kMillisecond,
                                                100 * kMillisecond,
                                                250 * kMillisecond,
                                                500 * kMillisecond,
                                                kSecond,
                                                2500 * kMillisecond,
                                                10 * kSecond,
                                                kMinute};

struct WorkerStats {
  static constexpr std::size_t kStatuses = 600;

  void count_response(int status, Nanos duration) {
    responses.at(status).add();
    durations.at(std::ranges::lower_bound(kDurationBounds, duration) - kDurationBounds.begin()).add();
    total_duration.add(duration);
  }

  std::array<Tally, kStatuses> responses;  // by status
  std::array<Tally, kDurationBounds.size() + 1> durations;
  Tally total_duration;
  Tally allowed;
  Tally limited;
  std::array<Tally, 3> fallbacks;                     // by FailMode
  std::array<Tally, kRlsSpellings.size()> rls_calls;  // by RlsCode
  Tally unreadable_clients;
  Tally unbuffered_bodies;
  Tally unread_bodies;
  Tally upstream_failures;
  Tally refused_connections;
  Tally evicted_connections;
  Tally refused_streams;
};

}  // namespace rlbpf
