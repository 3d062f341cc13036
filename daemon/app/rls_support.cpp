#include "app/rls_support.hpp"

#include <google/protobuf/util/json_util.h>

#include <algorithm>
#include <tuple>

#include "base/text.hpp"
#include "policy/descriptor_domain.hpp"
#include "rlbpf/ratelimit.pb.h"

namespace rlbpf {
namespace {

namespace rls_api = envoy::service::ratelimit::v3;

Result<std::string> rls_request_from_json(const std::string& json) {
  rls_api::RateLimitRequest request;
  if (const auto status = google::protobuf::util::JsonStringToMessage(json, &request); !status.ok())
    return fail("the body is not a RateLimitRequest in JSON: {}", printable(std::string(status.message())));
  return request.SerializeAsString();
}

std::string rls_response_to_json(const std::string& message) {
  rls_api::RateLimitResponse response;
  std::ignore = response.ParseFromString(message);  // the daemon wrote it
  std::string json;
  std::ignore = google::protobuf::util::MessageToJsonString(response, &json);
  return json;
}

std::string describe_rls_rules(const Policy& policy) {
  std::string text;
  for (const auto& [name, domain] : policy.domains) text += domain->describe();
  for (const Route& route : policy.routes) {
    for (const std::string& domain : route.match.domains) {
      for (const std::size_t index : route.limits) {
        const Limit& limit = policy.limits[index];
        std::vector<std::string> rates;
        for (const Window& window : limit.windows) rates.push_back(window.rate.to_string());
        text += fmt::format("{}: limit={} key={} rate={}\n", domain, limit.name, limit.key_description(),
                            join(rates, ","));
      }
    }
  }
  return text;
}

}  // namespace

Result<RlsServices> make_rls_services(const RunOptions& options) {
  RlsServices services{.store_timeout = options.redis_timeout,
                       .describe = describe_rls_rules,
                       .request_from_json = rls_request_from_json,
                       .response_to_json = rls_response_to_json};
  if (options.rls_certificate.empty()) return services;
  auto tls = TlsServer::create({options.rls_certificate},
                               {options.rls_key.empty() ? options.rls_certificate : options.rls_key},
                               {options.rls_client_ca, options.rls_client_names});
  RLBPF_CHECK(tls);
  services.tls = std::move(*tls);
  return services;
}

std::vector<std::string> rls_notices(const RunOptions& options, const Policy& policy) {
  const bool has_domain =
      !policy.domains.empty() ||
      std::ranges::any_of(policy.routes, [](const Route& route) { return !route.match.domains.empty(); });
  if (has_domain == options.serves_rls()) return {};
  if (has_domain)
    return {"the policy names a domain of Envoy's rate limit service, but there is no --rls-listen"};
  return {
      "the policy names no domain, so Envoy's rate limit service limits nothing; give it an "
      "envoyproxy/ratelimit file, or a route with match.domain"};
}

}  // namespace rlbpf
