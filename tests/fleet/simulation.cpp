#include "fleet/simulation.hpp"

#include <algorithm>
#include <list>
#include <map>
#include <random>

#include "fleet/loan_book.hpp"

namespace rlbpf::test {
namespace {

constexpr Nanos kEpoch = 20'000 * kDay;
constexpr Nanos kTimeout = 50 * kMillisecond;
constexpr Nanos kHeartbeat = 500 * kMillisecond;
constexpr double kMostDrift = 100e-6;

class World {
 public:
  World(const Scenario& scenario, ClockedRedis& redis)
      : scenario_(scenario), redis_(redis), random_(scenario.seed) {
    redis_.command({"FLUSHALL"});
    while (gateways_.size() < scenario.gateways) gateways_.push_back(&all_.emplace_back(*this));
    for (Gateway* gateway : gateways_) gateway->hear_of_fleet();
  }

  Run run() {
    after(0, [this] { arrive(); });
    repeat(kHeartbeat, [this] {
      for (Gateway* gateway : gateways_) gateway->hear_of_fleet();
    });
    repeat(scenario_.replace_every, [this] {
      (gateways_[random_() % gateways_.size()] = &all_.emplace_back(*this))->hear_of_fleet();
    });
    repeat(scenario_.add_every,
           [this] { gateways_.emplace_back(&all_.emplace_back(*this))->hear_of_fleet(); });
    while (!events_.empty()) {
      const auto event = events_.extract(events_.begin());
      now_ = event.key();
      event.mapped()();
    }
    std::ranges::sort(run_.admitted);
    return run_;
  }

 private:
  struct Table {
    KeyTable table{1};
  };

  class Gateway final : Table, public LoanBook {
   public:
    explicit Gateway(World& world)
        : LoanBook(table, kTimeout, 0),
          world_(world),
          offset_(static_cast<Nanos>(world.uniform() * world.scenario_.skew)),
          drift_((2 * world.uniform() - 1) * kMostDrift) {
      if (world.now_ > 0) membership_.last_use_before_joining = clock();
    }

    // A run is short, so those that have died still count.
    void hear_of_fleet() {
      membership_.gateways.fill(std::ssize(world_.all_));
      shares().follow(membership_);
      believed_offset_ = kEpoch + world_.now_ + world_.scenario_.longest_delay / 2 - clock();
      note_store(world_.scenario_.longest_delay * 2 / 5, believed_offset_);
    }

    bool available() const override { return true; }

    void request() {
      const SharedKey key{1, world_.scenario_.meter, world_.scenario_.sync};
      if (const auto outcome = charge_in_hand(key, 1, [] { return std::string("simulated"); }, clock()))
        return world_.count(outcome, world_.now_);
      ++world_.run_.waited;
      ask({key, "simulated"}, clock(),
          [this](std::optional<Outcome> outcome) { world_.count(outcome, std::max(ran_at_, asked_at_)); });
      asked_at_ = world_.now_;
    }

   private:
    Nanos clock() const { return kDay + offset_ + world_.now_ + static_cast<Nanos>(drift_ * world_.now_); }

    void keep_ticking() {
      if (std::exchange(ticking_, true)) return;
      world_.after(kTick, [this] {
        ticking_ = false;
        if (tick(clock())) keep_ticking();
      });
    }

    void send(Borrowing call) override {
      keep_ticking();
      ++world_.run_.calls;
      const CallTimes times{clock() + believed_offset_, call.sent + kTimeout + believed_offset_};
      world_.after(world_.delay(), [this, call = std::move(call), times, sent = clock()] {
        const Nanos ran_at = world_.now_;
        const std::optional<Grant> grant = world_.redis_.borrow(call, times, kEpoch + ran_at);
        world_.after(world_.delay(), [this, call, grant, sent, ran_at] {
          believed_offset_ = kEpoch + ran_at - sent;
          ran_at_ = ran_at;
          asked_at_ = 0;
          if (!grant && clock() - call.sent < kTimeout) return send(call);
          settle(call, grant, clock());
        });
      });
    }

    World& world_;
    const Nanos offset_;
    const double drift_;
    Nanos believed_offset_ = kEpoch - kDay;
    Nanos ran_at_ = 0;
    Nanos asked_at_ = 0;
    Membership membership_;
    bool ticking_ = false;
  };

  double uniform() { return std::uniform_real_distribution<>()(random_); }
  Nanos delay() { return static_cast<Nanos>((0.2 + 0.8 * uniform()) * scenario_.longest_delay); }
  void after(Nanos delay, std::function<void()> event) { events_.emplace(now_ + delay, std::move(event)); }

  void repeat(Nanos period, const std::function<void()>& event) {
    for (Nanos at = period; period > 0 && at < scenario_.duration; at += period) after(at, event);
  }

  // A request that waited was decided when Redis ran the call.
  void count(const std::optional<Outcome>& outcome, Nanos decided_at) {
    if (!outcome) {
      ++run_.failed;
    } else if (outcome->allowed) {
      run_.admitted.push_back(outcome->source == Outcome::Source::store ? decided_at : now_);
    } else {
      ++run_.refused;
    }
  }

  void arrive() {
    if (now_ >= scenario_.duration) return;
    ++run_.requests;
    const std::size_t first = scenario_.first_moves_every > 0 ? now_ / scenario_.first_moves_every : 0;
    gateways_[(uniform() < scenario_.share_of_first ? first : random_()) % gateways_.size()]->request();
    after(
        static_cast<Nanos>(std::exponential_distribution<>(scenario_.requests_per_second)(random_) * kSecond),
        [this] { arrive(); });
  }

  const Scenario& scenario_;
  ClockedRedis& redis_;
  std::mt19937_64 random_;
  Nanos now_ = 0;
  std::multimap<Nanos, std::function<void()>> events_;
  std::list<Gateway> all_;
  std::vector<Gateway*> gateways_;  // that get requests
  Run run_;
};

}  // namespace

Meter meter_of(Algorithm algorithm, std::int64_t count, Nanos period, std::int64_t burst) {
  return {.algorithm = algorithm,
          .capacity = burst > 0 ? burst : count,
          .period = period,
          .interval = divide_up(period, count)};
}

double allowance(const Meter& meter, Nanos duration) {
  if (meter.algorithm == Algorithm::token_bucket)
    return static_cast<double>(meter.capacity) + static_cast<double>(duration) / meter.interval;
  return static_cast<double>(meter.capacity * divide_up(duration, meter.period));
}

double Run::peak(const Meter& meter) const {
  constexpr std::size_t kStartsTried = 200;
  double peak = 0;
  const auto count_from = [&](std::size_t first, Nanos end) {
    return static_cast<double>(std::ranges::lower_bound(admitted, end) - admitted.begin() - first);
  };
  for (std::size_t first = 0; first < admitted.size(); ++first) {
    const Nanos start = admitted[first];
    if (meter.algorithm != Algorithm::token_bucket) {
      const Nanos end = meter.algorithm == Algorithm::fixed_window ? (start / meter.period + 1) * meter.period
                                                                   : start + meter.period - kMicrosecond;
      peak = std::max(peak, count_from(first, end) / meter.capacity);
    } else if (first % (admitted.size() / kStartsTried + 1) == 0) {
      for (Nanos span = kSecond; start + span < admitted.back() + kSecond; span += 50 * kMillisecond)
        peak = std::max(peak, count_from(first, start + span) / allowance(meter, span));
    }
  }
  return peak;
}

double Run::peak_from_fresh(const Meter& meter) const {
  double peak = 0;
  for (std::size_t i = 0; i < admitted.size(); ++i)
    peak = std::max(peak, static_cast<double>(i + 1) / allowance(meter, admitted[i]));
  return peak;
}

double Run::pace(const Meter& meter) const {
  const auto capacity = static_cast<std::size_t>(meter.capacity);
  double periods = 0;
  for (std::size_t i = 3 * capacity; i < admitted.size(); ++i)
    periods += static_cast<double>(admitted[i] - admitted[i - capacity]) / meter.period;
  return static_cast<double>(admitted.size() - 3 * capacity) / periods;
}

Run simulate(const Scenario& scenario, ClockedRedis& redis) { return World(scenario, redis).run(); }

}  // namespace rlbpf::test
