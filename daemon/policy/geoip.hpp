#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "base/address.hpp"

namespace rlbpf {

// Where addresses belong, by the user's MaxMind-format files. Safe from any thread.
class GeoIp {
 public:
  virtual ~GeoIp() = default;

  virtual std::optional<std::uint32_t> asn_of(Address address) const = 0;
  // Two capitals, or empty if it is unknown.
  virtual std::string country_of(Address address) const = 0;
};

}  // namespace rlbpf
