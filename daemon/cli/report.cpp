#include "cli/report.hpp"

#include <algorithm>

#include "base/text.hpp"

namespace rlbpf {

void print_diagnostics(const google::protobuf::RepeatedPtrField<v1::Diagnostic>& diagnostics) {
  for (const v1::Diagnostic& diagnostic : diagnostics)
    fmt::print(stderr, "{}\n", from_message(diagnostic).to_string());
}

std::string format_table(const std::vector<Row>& rows) {
  std::vector<std::size_t> widths;
  std::vector<bool> numeric;
  for (const Row& row : rows) {
    widths.resize(std::max(widths.size(), row.size()));
    numeric.resize(widths.size(), rows.size() > 1);
    for (std::size_t i = 0; i < row.size(); ++i) {
      widths[i] = std::max(widths[i], row[i].size());
      if (&row != rows.data() && !parse_number<double>(row[i])) numeric[i] = false;
    }
  }
  std::string text;
  for (const Row& row : rows) {
    for (std::size_t i = 0; i < row.size(); ++i) {
      text += numeric[i] ? fmt::format("{:>{}}  ", row[i], widths[i])
                         : fmt::format("{:<{}}  ", row[i], widths[i]);
    }
    text.erase(text.find_last_not_of(' ') + 1);
    text += '\n';
  }
  return text;
}

}  // namespace rlbpf
