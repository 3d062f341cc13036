#pragma once

#include <deque>

#include "limiter/gateway.hpp"

namespace rlbpf::test {

// Requests that overlap: they may wait, and stay in flight until the test ends them.
class Traffic {
 public:
  struct Visit {
    Visit(KeyTable& table, WaitingRoom& room) : decision(table, nullptr, nullptr, &room) {}

    Decision decision;
    Settlement settlement;
    int status = 0;         // 0 while it waits; 200 for a pass
    Nanos decided_at = -1;  // since the start
    bool is_nudged = false;
  };

  explicit Traffic(std::string_view yaml, std::size_t seats = 1000, std::size_t seats_of_client = 1000)
      : gateway(yaml), room(seats, seats_of_client) {}
  ~Traffic() {
    for (Visit& visit : visits) visit.decision.release();
  }

  Visit& send(const Call& call = {}) {
    Visit& visit = visits.emplace_back(gateway.table, room);
    visit.decision.on_nudge([&visit] { visit.is_nudged = true; });
    visit.decision.begin(gateway.ruleset(), call.request(), gateway.now);
    advance(visit);
    return visit;
  }
  void send_many(int count, const Call& call = {}) {
    for (int i = 0; i < count; ++i) send(call);
  }

  void answer(Visit& visit, int status, const std::vector<Header>& headers = {}) {
    visit.settlement.note_backend_reached();
    visit.settlement.note_head(status, headers);
    visit.settlement.note_end({});
    end(visit);
  }
  // With no more than the settlement has been told.
  void end(Visit& visit) {
    if (visit.status == 0) visit.status = 499;
    visit.settlement.close();
    visit.decision.settle(visit.settlement, gateway.now);
    visit.decision.release();
    wait(0);
  }

  void wait(Nanos duration) {
    const Nanos end = gateway.now.steady + duration;
    while (Visit* next = next_due(end)) {
      gateway.wait(due(*next) - gateway.now.steady);
      advance(*next);
    }
    gateway.wait(end - gateway.now.steady);
  }

  // In the order of arrival, in milliseconds; -1 for one that has not passed.
  std::vector<Nanos> pass_times() const {
    std::vector<Nanos> times;
    for (const Visit& visit : visits)
      times.push_back(visit.status == 200 ? visit.decided_at / kMillisecond : -1);
    return times;
  }
  std::ptrdiff_t count_of(int status) const { return std::ranges::count(visits, status, &Visit::status); }

  Gateway gateway;
  WaitingRoom room;
  std::deque<Visit> visits;

 private:
  Nanos due(const Visit& visit) const {
    return std::max(gateway.now.steady, visit.is_nudged ? 0 : visit.decision.transaction().resume_at());
  }
  Visit* next_due(Nanos end) {
    Visit* next = nullptr;
    for (Visit& visit : visits) {
      if (visit.status == 0 && due(visit) <= end && (next == nullptr || due(visit) < due(*next)))
        next = &visit;
    }
    return next;
  }
  void advance(Visit& visit) {
    visit.is_nudged = false;
    if (!visit.decision.advance(gateway.now)) return;
    gateway.answer.write(visit.decision, gateway.now);
    visit.status = gateway.answer.status == 0 ? 200 : gateway.answer.status;
    visit.decided_at = gateway.now.steady - kStart.steady;
    visit.settlement.begin(visit.decision.plan().charges);
  }
};

}  // namespace rlbpf::test
