#pragma once

#include <memory>

#include "base/atomic_pointer.hpp"
#include "policy/feed.hpp"
#include "policy/geoip.hpp"

struct MMDB_s;

namespace rlbpf {

// One MaxMind-format file, read by libmaxminddb.
class GeoIpFile final : public Feed, public GeoIp {
 public:
  static constexpr const char* kAsnField = "asn_file";
  static constexpr const char* kCountryField = "country_file";

  using Feed::Feed;

  bool is_loaded() const override { return database_.load() != nullptr; }
  Result<> load_file() override;
  std::string_view effect_of_absence() const override { return "every address counts as unknown"; }

  std::optional<std::uint32_t> asn_of(Address address) const override;
  std::string country_of(Address address) const override;

 private:
  template <typename Read>
  auto look_up(Address address, Read read) const;

  AtomicPointer<const MMDB_s> database_;
};

// A policy's `geoip` section. Either file may be null.
struct GeoIpFiles final : GeoIp {
  std::shared_ptr<GeoIpFile> asns;
  std::shared_ptr<GeoIpFile> countries;

  std::optional<std::uint32_t> asn_of(Address address) const override {
    return asns ? asns->asn_of(address) : std::nullopt;
  }
  std::string country_of(Address address) const override {
    return countries ? countries->country_of(address) : "";
  }
};

}  // namespace rlbpf
