#pragma once

#include <absl/container/flat_hash_map.h>
#include <absl/container/inlined_vector.h>

#include <utility>

#include "limiter/key_table.hpp"

namespace rlbpf {

// Finds, for the keys of one window of one limit, the lowest rate that would have let them all pass at once.
// Beyond kMostKeys it goes on with a random sample of them.
class Demand {
 public:
  static constexpr std::size_t kMostKeys = 1 << 15;

  struct Need {
    double count = 0;        // in the meter's period
    std::int64_t burst = 0;  // above a bucket's own only if no rate would do; the count is then unknown
  };

  explicit Demand(const Meter& meter) : meter_(meter) { meter_.capacity -= std::exchange(meter_.queue, 0); }

  // A request needs room for `reserve` to pass, and then uses up `cost`. Times must not fall.
  void add(Fingerprint key, Nanos time, std::int64_t reserve = 1, std::int64_t cost = 1);
  // What would have spared this share of the keys.
  Need sparing(double share) const;
  std::uint64_t keys() const { return keys_.size() << sample_bits_; }
  bool is_sampled() const { return sample_bits_ > 0; }
  const Meter& meter() const { return meter_; }

 private:
  // How much was spent before a time.
  struct Point {
    Nanos time = 0;
    std::int64_t before = 0;
  };
  struct History {
    absl::InlinedVector<Point, 2> points;
    std::size_t first = 0;  // of those that still matter
    Point latest{.time = -1};
    std::int64_t spent = 0;
    Need need;
  };

  bool is_in_sample(Fingerprint key) const { return (key >> 8 & ((1ULL << sample_bits_) - 1)) == 0; }
  void add_to_bucket(History& history, Nanos time, std::int64_t reserve) const;
  void add_to_window(History& history, Nanos time, std::int64_t reserve) const;

  Meter meter_;
  absl::flat_hash_map<Fingerprint, History> keys_;
  int sample_bits_ = 0;
};

}  // namespace rlbpf
