#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/clock.hpp"
#include "limiter/request.hpp"

namespace rlbpf {

class Claims;
class GeoIp;
struct JwtVerifier;

// What backends may take for the value of one parameter of the query.
struct ParameterValues {
  std::optional<std::string> first;  // under the name as it is written in the policy
  std::vector<std::string> all;      // sorted, and each once
};

// Facts about a request that are costly to compute. Each is computed once, when a route or a condition first
// asks for it.
class RequestFacts {
 public:
  // `request` must outlive this. `geoip` may be null.
  RequestFacts(const Request& request, Address client, const GeoIp* geoip, Nanos wall)
      : request_(request), client_(client), geoip_(geoip), wall_(wall) {}
  explicit RequestFacts(const Request& request) : RequestFacts(request, request.peer, nullptr, 0) {}

  Address client() const { return client_; }
  std::optional<std::uint32_t> asn();
  const std::string& country();
  // `name` must outlive this.
  const ParameterValues& parameter(std::string_view name);
  // Null if the request has no token that `jwt` accepts.
  const Claims* claims(const JwtVerifier& jwt);

  // The other methods that the request may be taken for.
  std::span<const std::string> overrides();
  bool names_too_many_methods();
  // For a form that could name any method. `methods` must outlive this.
  void assume_overrides(std::span<const std::string> methods) { assumed_ = methods; }

 private:
  struct Found;
  Found& found();
  const std::vector<std::string>& named_overrides();

  const Request& request_;
  Address client_;
  const GeoIp* geoip_;
  Nanos wall_;
  std::optional<std::vector<std::string>> overrides_;
  std::span<const std::string> assumed_;
  std::shared_ptr<Found> found_;  // null for most requests
};

}  // namespace rlbpf
