#pragma once

#include <functional>
#include <vector>

#include "fleet/clocked_redis.hpp"

// Many gateways with the real loan code, before a real Redis, on a simulated clock and network.
namespace rlbpf::test {

struct Scenario {
  Meter meter;
  Sync sync = Sync::leased;
  std::size_t gateways = 3;
  double requests_per_second = 0;  // at random times, for one key
  double share_of_first = 0;       // of the requests; the rest are spread evenly
  Nanos first_moves_every = 0;     // if set, another gateway is the first after each such time
  Nanos duration = 5 * kSecond;
  Nanos longest_delay = 500 * kMicrosecond;  // each way
  Nanos skew = kHour;                        // the most that a gateway's clock is off; it also drifts
  Nanos replace_every = 0;  // if set, after each such time a gateway dies and a new one joins
  Nanos add_every = 0;      // if set, after each such time a further one joins
  std::uint64_t seed = 1;
};

struct Run {
  std::vector<Nanos> admitted;  // when, by Redis's clock, from a start at the edge of a window
  std::size_t requests = 0;
  std::size_t refused = 0;
  std::size_t failed = 0;
  std::size_t waited = 0;
  std::size_t calls = 0;

  // The highest ratio of what was admitted to what the meter allows: in any window, or for a bucket
  // over any time of a second or longer.
  double peak(const Meter& meter) const;
  // The same for a bucket, counted from the first request.
  double peak_from_fresh(const Meter& meter) const;
  // The share of its rate at which a meter with one period's capacity admitted, once its start was behind it.
  double pace(const Meter& meter) const;
};

Meter meter_of(Algorithm algorithm, std::int64_t count, Nanos period, std::int64_t burst = 0);
// What a saturating client is due.
double allowance(const Meter& meter, Nanos duration);
Run simulate(const Scenario& scenario, ClockedRedis& redis);

}  // namespace rlbpf::test
