#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "app/fleet_key.hpp"

namespace rlbpf {

// What a gateway says of itself in the roster.
struct Presence {
  static constexpr std::string_view kStarting = "starting";
  static constexpr std::string_view kServing = "serving";
  static constexpr std::string_view kHandingOver = "handing over";
  static constexpr std::string_view kStopped = "stopped";

  std::string name;
  std::string version;
  std::uint32_t pid = 0;
  std::string phase;
  std::string policy_digest;
  std::string key_id;        // empty without --fleet-key
  std::uint64_t serial = 0;  // of the last order that it followed or refused
  std::string refusal;

  bool operator==(const Presence&) const = default;

  // Fields with tabs between them. A refusal may quote the policy, so it is sealed.
  std::string encode(const std::optional<FleetKey>& key) const;
  // Whoever can write to Redis may have written `text`, so every field is made safe to print.
  static Presence decode(std::string_view text, const std::optional<FleetKey>& key);
};

}  // namespace rlbpf
