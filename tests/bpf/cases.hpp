// Tables of packet, rule and verdict.
#pragma once

#include "hook_test.hpp"

namespace rlbpf::test {

// The rules of these tests allow one packet, so the verdict on a second shows whether one applied.
struct Case {
  const char* description;
  Packet packet;
  const char* rule;
  Verdict second_verdict;
  std::optional<Family> only = std::nullopt;
};

inline std::uint64_t packets_in(const RuleTotals& counts) {
  return counts.passed.packets + counts.dropped.packets;
}

inline void expect_case(const Harness& limiter, const Case& row, const Packet& packet) {
  SCOPED_TRACE(row.description);
  const std::uint64_t before = packets_in(limiter.counts(row.rule));
  limiter.send(packet);
  EXPECT_EQ(limiter.send(packet), row.second_verdict);
  EXPECT_EQ(packets_in(limiter.counts(row.rule)) - before, 2) << "counted under " << row.rule;
}

inline void expect_cases_from_new_clients(const Harness& limiter, const std::vector<Case>& table) {
  // Apart from the clients that tests number themselves, and never the same twice.
  static std::uint32_t clients = 1000;
  for (const Family family : kFamilies) {
    SCOPED_TRACE(name_of(family));
    for (const Case& row : table) {
      if (row.only.value_or(family) == family)
        expect_case(limiter, row, row.packet.from(client(family, ++clients)));
    }
  }
}

}  // namespace rlbpf::test
