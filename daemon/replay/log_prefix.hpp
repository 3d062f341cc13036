#pragma once

#include <optional>
#include <string_view>

namespace rlbpf {

// What syslog, journald, Docker or Kubernetes put before a program's own line.
struct LogPrefix {
  std::string_view name;
  bool is_partial = false;  // the program's line goes on in the next one
};

// Takes the outermost prefix off `line`, if it has one.
std::optional<LogPrefix> take_log_prefix(std::string_view& line);

}  // namespace rlbpf
