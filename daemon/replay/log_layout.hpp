#pragma once

#include <span>
#include <string>
#include <vector>

#include "replay/log_fields.hpp"

// For formats whose fields have names: JSON, W3C and nginx's log_format. The names are looked up once, and
// each line is then read by position.
namespace rlbpf {

// Which of a line's values gives which field.
class LogLayout {
 public:
  // The names of nested values are paths, such as "request.uri". `format` is empty to recognise it.
  static LogLayout for_json(const std::vector<std::string>& names, std::string_view format);
  static LogLayout for_w3c(const std::vector<std::string>& names);
  // The names are variables, with their $.
  static LogLayout for_nginx(const std::vector<std::string>& names);

  bool has(LogField field) const;
  bool has_request() const { return has(LogField::kRequest) || has(LogField::kMethod); }
  // `values` are as logged, one for each name.
  void apply(std::span<const std::string_view> values, LogFields& fields) const;

 private:
  struct Dialect;
  struct Binding {
    std::size_t position = 0;
    LogField field = LogField::kHeader;
    std::size_t rank = 0;  // of those for one field, the lowest with a value counts
    std::string source;
    std::string header;
  };

  static const std::vector<Dialect>& dialects();
  static const Dialect& dialect_named(std::string_view format);
  // `keys` are the names as the dialect spells them.
  LogLayout(const Dialect& dialect, const std::vector<std::string>& names,
            const std::vector<std::string>& keys);

  std::string_view format_;
  LogEscapes escapes_;
  std::vector<Binding> bindings_;
  bool logs_peer_ = true;
};

}  // namespace rlbpf
