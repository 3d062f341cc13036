#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <random>
#include <utility>
#include <vector>

#include "limiter/meter.hpp"

namespace rlbpf::test {

// A counter that keeps every charge and replays them all. A refund rewrites its charge, as if the request
// had never taken that much.
class CostModel {
 public:
  std::size_t add(Nanos time, std::int64_t amount) {
    charges_.emplace_back(time, amount);
    return charges_.size() - 1;
  }
  void refund(std::size_t charge, std::int64_t amount) { charges_[charge].second -= amount; }

  std::int64_t used(const Meter& meter, Nanos now) const {
    if (meter.algorithm == Algorithm::token_bucket) return divide_up(owed(meter, now), meter.interval);
    std::int64_t total = 0;
    for (const auto& [time, amount] : charges_) {
      const bool counts = meter.algorithm == Algorithm::fixed_window
                              ? meter.window_at(time) == meter.window_at(now)
                              : now - time < meter.period;
      total += counts ? amount : 0;
    }
    return total;
  }
  bool allows(const Meter& meter, Nanos now, std::int64_t amount) const {
    return used(meter, now) + amount <= meter.capacity;
  }
  // Until a bucket is full.
  Nanos owed(const Meter& meter, Nanos now) const {
    Nanos full_at = 0;
    for (const auto& [time, amount] : charges_) full_at = std::max(full_at, time) + amount * meter.interval;
    return std::max<Nanos>(0, full_at - now);
  }

 private:
  std::vector<std::pair<Nanos, std::int64_t>> charges_;
};

// Holds `store` to the model, over seeded charges, debits and late refunds on two routes. It needs
// charge(meter, now, amount), debit(meter, now, amount) and refund(meter, now, outcome, amount).
template <typename Store>
void hold_to_cost_model(Store& store, Algorithm algorithm, unsigned seed, Nanos now) {
  constexpr Nanos kSlack = 2 * kMicrosecond;
  struct Reserve {
    std::size_t charge;
    Outcome outcome;
    std::int64_t amount;
  };
  const std::int64_t larger_by = seed % 2 == 0 ? 0 : 8;
  const Meter small{.algorithm = algorithm,
                    .capacity = 12,
                    .period = 6 * kSecond,
                    .interval = kSecond / 2,
                    .headroom = larger_by,
                    .varies_by_route = larger_by > 0,
                    .settles_later = true};
  Meter large = small;
  large.capacity += std::exchange(large.headroom, 0);

  std::mt19937 random(seed);
  CostModel model;
  std::vector<Reserve> reserves;
  for (int step = 0; step < 300; ++step) {
    SCOPED_TRACE(testing::Message() << "seed " << seed << ", step " << step);
    now += std::array<Nanos, 8>{0, 0, 0, 1, 1, 3, 10, 40}[random() % 8] * 125 * kMillisecond;
    const Meter& meter = random() % 2 == 0 ? small : large;
    if (!reserves.empty() && random() % 4 == 0) {
      std::swap(reserves[random() % reserves.size()], reserves.back());
      const Reserve reserve = reserves.back();
      reserves.pop_back();
      const auto difference = static_cast<std::int64_t>(random() % (reserve.amount + 9)) - reserve.amount;
      if (difference > 0) {
        store.debit(meter, now, difference);
        model.add(now, difference);
      } else if (difference < 0) {
        store.refund(meter, now, reserve.outcome, -difference);
        model.refund(reserve.charge, -difference);
      }
      continue;
    }
    const std::int64_t amount =
        std::array<std::int64_t, 8>{0, 1, 1, 2, 3, 7, 12, 1'000'000'000'000}[random() % 8];
    const Outcome outcome = store.charge(meter, now, amount);
    ASSERT_EQ(outcome.allowed, model.allows(meter, now, amount)) << amount;
    if (outcome.source == Outcome::Source::store) {
      ASSERT_EQ(outcome.count, model.used(meter, now) + amount);
    }
    if (outcome.allowed) {
      reserves.push_back({model.add(now, amount), outcome, amount});
    } else if (amount <= meter.capacity) {
      ASSERT_TRUE(model.allows(meter, now + outcome.retry_after + kSlack, amount)) << amount;
      ASSERT_FALSE(model.allows(meter, now + outcome.retry_after - kSlack, amount)) << amount;
    }
  }
}

}  // namespace rlbpf::test
