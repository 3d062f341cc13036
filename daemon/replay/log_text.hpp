#pragma once

#include "replay/log_fields.hpp"

// Formats whose fields are known by their places.
namespace rlbpf {

enum class TextLogKind { kNone, kCommon, kHaproxy, kEnvoy, kAlb, kW3c };

// By how the line begins.
TextLogKind recognise_text_log(std::string_view line);

LineFault read_haproxy_line(std::string_view line, LogFields& fields);
// Envoy's default format, and Istio's longer one.
LineFault read_envoy_line(std::string_view line, LogFields& fields);
LineFault read_alb_line(std::string_view line, LogFields& fields);

// Reads the common log format and those that extend it.
class CommonLogReader {
 public:
  // `has_virtual_host` says whether one stands before the client. If it is empty, each line shows it.
  explicit CommonLogReader(std::optional<bool> has_virtual_host) : has_virtual_host_(has_virtual_host) {}

  LineFault read(std::string_view line, LogFields& fields);

 private:
  void read_addresses(std::string_view head, LogFields& fields) const;
  void read_extension(std::string_view rest, LogFields& fields);

  const std::optional<bool> has_virtual_host_;
  // How many more lines had addresses than had other text in the quotes after the user agent.
  std::int64_t forwarded_lead_ = 0;
};

}  // namespace rlbpf
