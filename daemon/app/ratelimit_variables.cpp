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
  if (!options.redis) return;
  warn_if_set({
      {"REDIS_TYPE", "start the URL with redis+sentinel:// or redis+cluster://", "single"},
      {"REDIS_AUTH", "put the login in the URL, as in redis://user:password@host:6379"},
      {"REDIS_TLS", "start the URL with rediss://"},
      {"REDIS_PERSECOND", "one Redis counts every limit"},
      {"CACHE_KEY_PREFIX", "use --redis-prefix"},
  });
}

}  // namespace rlbpf
