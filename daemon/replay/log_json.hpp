#pragma once

#include <absl/container/flat_hash_map.h>

#include "replay/log_layout.hpp"

namespace rlbpf {

// Reads a line of JSON without building a tree. Lines with the same keys share one layout.
class JsonLogReader {
 public:
  // A line that a collector has wrapped in JSON.
  struct Envelope {
    std::string_view name;  // empty if the JSON is itself the record
    std::string_view escaped_line;
  };

  // `format` is empty to recognise it.
  explicit JsonLogReader(std::string_view format) : format_(format) {}

  // Fills either `fields` or `envelope`.
  LineFault read(std::string_view line, LogFields& fields, Envelope& envelope);

 private:
  struct Shape {
    LogLayout layout;
    std::string_view envelope;
    std::size_t line_position = 0;
    std::optional<std::size_t> verdict_position;
  };

  bool scan_value(int depth);
  bool scan_members(char closer, int depth);
  bool scan_string(std::string_view& text);
  bool take(char wanted);
  Shape describe_shape() const;

  const std::string_view format_;
  const char* at_ = nullptr;
  const char* end_ = nullptr;
  // The line without its values: brackets, each key after a quote and before a NUL, and = for a value.
  std::string outline_;
  char* outline_end_ = nullptr;
  std::vector<std::string_view> values_;
  absl::flat_hash_map<std::string, Shape> shapes_;
  std::size_t shape_bytes_ = 0;
};

}  // namespace rlbpf
