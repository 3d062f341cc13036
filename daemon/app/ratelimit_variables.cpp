#include "app/ratelimit_variables.hpp"

#include <cstdlib>
#include <initializer_list>
#include <string>
#include <string_view>

#include "base/log.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

struct UnreadVariable {
  const char* name;
  std::string_view advice;
  std::string_view harmless = "false";
};

// The value may be a password, so it is never logged.
void warn_if_set(std::initializer_list<UnreadVariable> variables) {
  for (const UnreadVariable& variable : variables) {
    const char* text = std::getenv(variable.name);
    const std::string value = lowered(text == nullptr ? "" : text);
    if (!value.empty() && value != "0" && value != variable.harmless)
      log::warning("{} is set, but rlbpf does not read it; {}", variable.name, variable.advice);
  }
}

}  // namespace

void warn_of_ratelimit_variables(const RunOptions& options) {
  if (!options.redis && !options.serves_rls()) return;
  warn_if_set({
      {"REDIS_TYPE", "start the URL with redis+sentinel:// or redis+cluster://", "single"},
      {"REDIS_AUTH", "put the login in the URL, as in redis://user:password@host:6379"},
      {"REDIS_TLS", "start the URL with rediss://"},
  });
  if (!options.serves_rls()) return;
  warn_if_set({
      {"REDIS_PERSECOND", "one Redis counts every limit"},
      {"BACKEND_TYPE", "counts are shared only through Redis", "redis"},
      {"CACHE_KEY_PREFIX", "use --redis-prefix"},
      {"CONFIG_TYPE", "rules come from --policy, never by xDS", "file"},
      {"GRPC_SERVER_USE_TLS", "use --rls-cert and --rls-client-ca"},
      {"SHADOW_MODE", "limits refuse calls unless the policy has 'mode: shadow'"},
      {"QUOTA_MODE", "write quota_mode on each descriptor"},
      {"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT", "each descriptor of a refused call is charged"},
      {"USE_CALENDAR_MONTH_RATE_LIMIT", "a month has 30 days"},
      {"LIMIT_RESPONSE_HEADERS_ENABLED", "set enable_x_ratelimit_headers in Envoy"},
      {"LIMIT_REQUEST_HEADERS_ENABLED", "answers carry no headers"},
      {"RESPONSE_DYNAMIC_METADATA", "answers carry no dynamic metadata"},
  });
}

}  // namespace rlbpf
