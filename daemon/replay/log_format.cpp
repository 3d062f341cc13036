#include "replay/log_format.hpp"

#include "base/text.hpp"

namespace rlbpf {

Result<LogFormat> LogFormat::parse(std::string_view text) {
  using enum TextLogKind;
  if (text.empty() || text == "auto") return LogFormat();
  if (text.contains('$')) {
    Result<LogTemplate> nginx = LogTemplate::parse(text);
    if (!nginx) return fail("--format: {}", nginx.error());
    return LogFormat{.name = "log_format", .nginx = std::move(*nginx)};
  }
  static const std::vector<LogFormat> named{
      {"common", kCommon, "", false},
      {"combined", kCommon, "", false},
      {"vhost", kCommon, "", true},
      {"ingress-nginx", kCommon, "json", false},
      {"traefik", kCommon, "traefik-json", false},
      {"traefik-json", kNone, "traefik-json"},
      {"haproxy", kHaproxy},
      {"envoy", kEnvoy, "envoy-json"},
      {"istio", kEnvoy, "envoy-json"},
      {"envoy-json", kNone, "envoy-json"},
      {"alb", kAlb},
      {"cloudfront", kW3c, "cloudfront"},
      {"w3c", kW3c, "w3c"},
      {"caddy", kNone, "caddy"},
      {"kong", kNone, "kong"},
      {"ecs", kNone, "ecs"},
      {"cloudflare", kNone, "cloudflare"},
      {"rlbpf", kNone, "rlbpf"},
      {"json", kNone, "json"},
  };
  std::vector<std::string_view> names;
  for (const LogFormat& format : named) {
    if (equals_ignoring_case(format.name, text)) return format;
    names.push_back(format.name);
  }
  return fail("--format: '{}' is not a format's name, nor an nginx log_format in single quotes; {}",
              printable(text), suggest(text, names));
}

}  // namespace rlbpf
