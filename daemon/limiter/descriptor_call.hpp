#pragma once

#include <cstdint>

#include "base/units.hpp"
#include "policy/descriptor_domain.hpp"

namespace rlbpf {

struct CallDescriptor {
  std::span<const DescriptorEntry> entries;
  std::optional<Rate> rate;           // that overrides the configured one
  std::optional<std::uint64_t> hits;  // in place of the call's
  bool is_negative = false;           // the hits are given back
};

// A call of Envoy's rate limit service. It views its caller's memory.
struct DescriptorCall {
  std::string_view domain;
  std::span<const CallDescriptor> descriptors;
  std::uint32_t hits = 0;  // 0 stands for 1
};

// The answer for one descriptor.
struct DescriptorStatus {
  enum class Kind : std::uint8_t { unmatched, unlimited, counted };

  Kind kind = Kind::unmatched;
  bool is_over = false;
  // The rest is of a counted one.
  std::string_view name;
  std::int64_t limit = 0;  // in each period
  Nanos period = 0;
  std::int64_t remaining = 0;
  Nanos reset_after = 0;
};

}  // namespace rlbpf
