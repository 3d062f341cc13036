#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "fleet/fleet.hpp"
#include "kernel/packet_limiter.hpp"
#include "limiter/ruleset.hpp"
#include "metrics/feed_status.hpp"
#include "proxy/server.hpp"

namespace rlbpf {

struct BanTotals {
  std::uint64_t in_force = 0;
  std::uint64_t automatic = 0;
  std::uint64_t manual = 0;
  std::uint64_t received = 0;
  std::uint64_t detected = 0;
  std::uint64_t overflows = 0;
};

// The daemon at one moment. The parts that it runs without are empty.
struct Readings {
  std::uint64_t revision = 0;
  std::shared_ptr<const Ruleset> ruleset;
  std::vector<InterfaceStatus> interfaces;
  PacketTotals packets;
  CookieTotals cookies;
  const Server* proxy = nullptr;
  std::uint64_t key_evictions = 0;
  std::size_t waiting = 0;
  std::uint64_t waiters_turned_away = 0;
  std::optional<FleetStatus> fleet;
  BanTotals bans;
  std::uint64_t access_lines_lost = 0;
  bool policy_file_failed = false;
  std::vector<FeedStatus> feeds;
};

// In Prometheus's text format.
std::string render_metrics(const Readings& readings);

}  // namespace rlbpf
