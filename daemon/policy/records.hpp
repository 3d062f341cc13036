#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "policy/diagnostics.hpp"

// Rows of named values, from a table in any of the usual formats.
namespace rlbpf {

struct Record {
  int line = 0;
  std::vector<std::string> names;
  std::vector<std::string> values;  // trimmed; a null is empty, and a list is joined by ";"
  bool names_changed = true;        // since the record before
};

struct RecordSink {
  // Tells a table's header from the lines above it.
  std::function<bool(std::string_view name)> is_key_column;
  std::function<void(const Record&)> take;
};

// CSV with commas, semicolons, tabs or bars, as psql and spreadsheets write it.
void read_csv_records(std::string_view file, std::string_view text, const RecordSink& sink,
                      Diagnostics& diagnostics);
// A list of maps, alone or as a map's only list. JSON may also have a map on each line.
void read_json_records(std::string_view file, std::string_view text, const RecordSink& sink,
                       Diagnostics& diagnostics);
void read_yaml_records(std::string_view file, std::string_view text, const RecordSink& sink,
                       Diagnostics& diagnostics);

}  // namespace rlbpf
