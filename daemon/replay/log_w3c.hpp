#pragma once

#include "replay/log_layout.hpp"

namespace rlbpf {

// Reads the W3C extended format of IIS and CloudFront, whose #Fields line names the columns.
class W3cLogReader {
 public:
  // Of a line that begins with #.
  void read_directive(std::string_view line);
  bool has_columns() const { return layout_.has_value(); }
  LineFault read(std::string_view line, LogFields& fields);

 private:
  std::optional<LogLayout> layout_;
  std::size_t columns_ = 0;
  bool is_assumed_ = false;
  std::string date_;
  std::vector<std::string_view> values_;
};

}  // namespace rlbpf
