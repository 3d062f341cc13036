#include "limiter/request_facts.hpp"

#include <algorithm>
#include <map>

#include "limiter/field_readings.hpp"
#include "limiter/method_readings.hpp"
#include "policy/geoip.hpp"
#include "policy/jwt.hpp"

namespace rlbpf {

struct RequestFacts::Found {
  std::optional<std::optional<std::uint32_t>> asn;
  std::optional<std::string> country;
  std::map<std::string_view, ParameterValues> parameters;
  std::map<const JwtVerifier*, std::optional<Claims>> tokens;
};

RequestFacts::Found& RequestFacts::found() {
  if (!found_) found_ = std::make_shared<Found>();
  return *found_;
}

std::optional<std::uint32_t> RequestFacts::asn() {
  auto& asn = found().asn;
  if (!asn) asn.emplace(geoip_ != nullptr ? geoip_->asn_of(client_.without_nat64()) : std::nullopt);
  return *asn;
}

const std::string& RequestFacts::country() {
  auto& country = found().country;
  if (!country) country = geoip_ != nullptr ? geoip_->country_of(client_.without_nat64()) : "";
  return *country;
}

const ParameterValues& RequestFacts::parameter(std::string_view name) {
  static const ParameterValues kNone;
  if (request_.query.empty()) return kNone;
  const auto [entry, is_new] = found().parameters.try_emplace(name);
  ParameterValues& values = entry->second;
  if (!is_new) return values;
  for_each_parameter(request_.query, name, [&](const FieldValue& field) {
    if (!values.first && field.reading == FieldValue::Reading::usual) values.first = field.text;
    values.all.emplace_back(field.text);
  });
  std::ranges::sort(values.all);
  values.all.erase(std::ranges::unique(values.all).begin(), values.all.end());
  return values;
}

const Claims* RequestFacts::claims(const JwtVerifier& jwt) {
  const auto [entry, is_new] = found().tokens.try_emplace(&jwt);
  std::optional<Claims>& claims = entry->second;
  // With several tokens, the backend might believe another than the one that was checked.
  if (is_new && request_.count_of(jwt.header_name) == 1)
    claims = jwt.verify(request_.value_of(jwt.header_name), wall_);
  return claims ? &*claims : nullptr;
}

const std::vector<std::string>& RequestFacts::named_overrides() {
  if (!overrides_) overrides_ = overriding_methods(request_);
  return *overrides_;
}

std::span<const std::string> RequestFacts::overrides() {
  return assumed_.empty() ? named_overrides() : assumed_;
}

bool RequestFacts::names_too_many_methods() { return named_overrides().size() > kMostOverrides; }

}  // namespace rlbpf
