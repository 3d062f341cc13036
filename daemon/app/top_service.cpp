#include <thread>

#include "app/control_service.hpp"
#include "app/gateway.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

using Rows = google::protobuf::RepeatedPtrField<v1::Top::Row>;
struct TopTally {
  std::uint64_t passed = 0;
  std::uint64_t refused = 0;  // or would have been
  std::uint64_t cost = 0;
};
using Tallies = std::map<std::string, TopTally>;

constexpr std::size_t kUsualRows = 10;
constexpr std::size_t kMostRows = 1000;

Tallies rule_tallies(const Readings& readings) {
  Tallies tallies;
  for (const auto& [name, rule] : readings.packets.rules) {
    const std::uint64_t detected = rule.detected + rule.shadowed;
    tallies[name] = {rule.passed.packets - detected, rule.dropped.packets + detected};
  }
  return tallies;
}

Tallies limit_tallies(const Readings& readings) {
  Tallies tallies;
  for (const CompiledLimit& compiled : readings.ruleset->limits()) {
    const LimitCounters& counters = *compiled.counters;
    const std::uint64_t detected = counters.detected + counters.shadowed;
    tallies[compiled.limit->name] = {counters.allowed - detected, counters.limited + detected, counters.cost};
  }
  return tallies;
}

void add_row(Rows& rows, std::string_view name, std::string_view client, double passed, double refused,
             double cost) {
  v1::Top::Row& row = *rows.Add();
  row.set_name(printable(name));
  row.set_client(printable(client, 80));
  row.set_passed_per_second(passed);
  row.set_refused_per_second(refused);
  row.set_cost_per_second(cost);
}

void add_rates(Rows& rows, Tallies before, const Tallies& after, double seconds, std::size_t most) {
  const auto rate = [&](std::uint64_t from, std::uint64_t to) {
    return to > from ? static_cast<double>(to - from) / seconds : 0;
  };
  for (const auto& [name, tally] : after)
    add_row(rows, name, "", rate(before[name].passed, tally.passed),
            rate(before[name].refused, tally.refused), rate(before[name].cost, tally.cost));
  std::stable_sort(rows.pointer_begin(), rows.pointer_end(),
                   [](const v1::Top::Row* left, const v1::Top::Row* right) {
                     return left->passed_per_second() + left->refused_per_second() >
                            right->passed_per_second() + right->refused_per_second();
                   });
  while (rows.size() > static_cast<int>(most)) rows.RemoveLast();
}

// A label is a rule or limit, a space and a client.
void add_heaviest(Rows& rows, const HeavyHitters& hitters, double seconds, std::size_t most,
                  HeavyHitters::Weight weight = &HeavyHitters::Item::total) {
  for (const HeavyHitters::Item& item : hitters.heaviest(most, weight)) {
    if (item.*weight == 0) break;
    std::string_view client = item.label;
    const std::string_view name = take_until(client, ' ');
    add_row(rows, name, client, static_cast<double>(item.total - item.refused) / seconds,
            static_cast<double>(item.refused) / seconds, static_cast<double>(item.cost) / seconds);
  }
}

}  // namespace

// Nothing is recorded about clients except while this call watches.
Result<v1::Top> ControlService::call(const v1::GetTopRequest& request) {
  constexpr Nanos kStep = 200 * kMillisecond;
  const double wanted = request.seconds() > 0 ? std::clamp(request.seconds(), 0.1, 10.0) : 1;
  const std::size_t most = request.rows() > 0 ? std::min<std::size_t>(request.rows(), kMostRows) : kUsualRows;

  const Readings before = gateway_.readings();
  const Tallies limits_before = limit_tallies(before);
  const Nanos started = steady_now();
  const Server::Watch watch = gateway_.proxy ? gateway_.proxy->watch_keys() : Server::Watch();
  HeavyHitters sources(4 * kMostRows, &HeavyHitters::Item::total);
  const auto add_sample = [&](const PacketSample& sample) {
    std::string label =
        fmt::format("{} {}", sample.rule, before.ruleset->policy().client_of(sample.source).to_string());
    if (sample.source != Address())
      sources.add(gateway_.keys.hash(label), sample.packets, sample.refused ? sample.packets : 0,
                  [&] { return label; });
  };
  SampleCursor cursor;
  // In steps, as the kernel keeps only the latest samples.
  for (Nanos left = static_cast<Nanos>(wanted * kSecond);; left -= kStep) {
    if (gateway_.kernel) gateway_.kernel->read_samples(cursor, add_sample);
    if (left <= 0 || !gateway_.serving) break;
    std::this_thread::sleep_for(std::chrono::nanoseconds(std::min(left, kStep)));
  }

  const Readings after = gateway_.readings();
  v1::Top top;
  top.set_seconds(to_seconds(steady_now() - started));
  if (gateway_.proxy) {
    const HeavyHitters keys = gateway_.proxy->end_watch(watch);
    add_heaviest(*top.mutable_keys(), keys, top.seconds(), most);
    add_heaviest(*top.mutable_costly_keys(), keys, top.seconds(), most, &HeavyHitters::Item::cost);
  }
  add_rates(*top.mutable_rules(), rule_tallies(before), rule_tallies(after), top.seconds(), most);
  add_rates(*top.mutable_limits(), limits_before, limit_tallies(after), top.seconds(), most);
  add_heaviest(*top.mutable_sources(), sources, top.seconds(), most);
  top.set_bans(after.bans.in_force);
  return top;
}

}  // namespace rlbpf
