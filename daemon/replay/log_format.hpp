#pragma once

#include "replay/log_template.hpp"
#include "replay/log_text.hpp"

namespace rlbpf {

// What --format asks for. By default each line's format is recognised.
struct LogFormat {
  std::string_view name;
  TextLogKind text = TextLogKind::kNone;
  std::string_view json;  // as LogLayout names it
  std::optional<bool> has_virtual_host;
  std::optional<LogTemplate> nginx;

  // A format's name, or an nginx log_format.
  static Result<LogFormat> parse(std::string_view text);
  bool is_automatic() const { return name.empty(); }
};

}  // namespace rlbpf
