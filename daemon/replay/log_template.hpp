#pragma once

#include "base/result.hpp"
#include "replay/log_layout.hpp"

namespace rlbpf {

// Reads lines by an nginx log_format.
class LogTemplate {
 public:
  // Takes the format's text, or the whole directive as it stands in nginx.conf.
  static Result<LogTemplate> parse(std::string_view text);

  LineFault read(std::string_view line, LogFields& fields);

 private:
  struct Variable {
    std::string name;
    std::string followed_by;
  };

  LogTemplate(std::string opening, std::vector<Variable> variables, LogLayout layout)
      : opening_(std::move(opening)), variables_(std::move(variables)), layout_(std::move(layout)) {}
  static std::size_t find_end(const Variable& variable, std::string_view line);

  std::string opening_;
  std::vector<Variable> variables_;
  LogLayout layout_;
  std::vector<std::string_view> values_;
};

}  // namespace rlbpf
