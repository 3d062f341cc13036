#include <algorithm>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "policy/records.hpp"

namespace rlbpf {
namespace {

constexpr int kMostLinesAboveHeader = 20;

class CsvReader {
 public:
  CsvReader(std::string_view text, char separator, int line)
      : rest_(text), separator_(separator), line_(line) {}

  bool at_end() const { return rest_.empty(); }
  int line() const { return line_; }

  // False if a quote is not closed where it should be.
  bool read_row(std::vector<std::string>& cells) {
    std::size_t count = 0;
    for (bool more = true; more; ++count) {
      if (count == cells.size()) cells.emplace_back();
      if (!read_cell(cells[count])) return false;
      more = rest_.starts_with(separator_);
      rest_.remove_prefix(std::min<std::size_t>(1, rest_.size()));
    }
    cells.resize(count);
    ++line_;
    return true;
  }

 private:
  std::string_view take_plain() {
    const auto* end = std::ranges::find_if(rest_, [&](char c) { return c == separator_ || c == '\n'; });
    const std::string_view plain(rest_.begin(), end);
    rest_.remove_prefix(plain.size());
    return trim_unicode(plain);
  }

  bool read_cell(std::string& cell) {
    while (rest_.starts_with(' ')) rest_.remove_prefix(1);
    // Bars are psql's display, which quotes nothing.
    if (!rest_.starts_with('"') ||
        (separator_ == '|' && !rest_.substr(0, rest_.find_first_of("|\n")).ends_with('"'))) {
      cell = take_plain();
      return true;
    }
    cell.clear();
    do {
      const std::size_t close = rest_.find('"', 1);
      if (close == std::string_view::npos) return false;
      cell.append(rest_.substr(1, close));
      rest_.remove_prefix(close + 1);
    } while (rest_.starts_with('"'));
    cell.pop_back();
    line_ += static_cast<int>(std::ranges::count(cell, '\n'));
    cell = std::string(trim_unicode(cell));
    return take_plain().empty();
  }

  std::string_view rest_;
  char separator_;
  int line_;
};

// Blank rows, comments, and the rule and footer of psql's display.
bool is_filler(const std::vector<std::string>& cells) {
  const auto is_blank = [](const std::string& cell) { return cell.empty(); };
  const std::string_view first = cells.front();
  if (!std::all_of(cells.begin() + 1, cells.end(), is_blank)) return first.starts_with("# ");
  return first.find_first_not_of("-+") == std::string_view::npos || first.starts_with("# ") ||
         (first.starts_with('(') && (first.ends_with(" rows)") || first.ends_with(" row)")));
}

void read_rows(std::string_view file, CsvReader reader, Record record, const RecordSink& sink,
               Diagnostics& diagnostics) {
  while (!reader.at_end() && !diagnostics.saturated()) {
    record.line = reader.line();
    if (!reader.read_row(record.values))
      return diagnostics.error({file, record.line}, {}, "a quoted value is not closed at its cell's end");
    if (is_filler(record.values) || record.values == record.names) continue;
    if (record.values.size() != record.names.size()) {
      diagnostics.error({file, record.line}, {},
                        fmt::format("the row has {} cells and the header {}; quote a value that holds the "
                                    "separator, such as \"1,000\"",
                                    record.values.size(), record.names.size()));
      continue;
    }
    sink.take(record);
    record.names_changed = false;
  }
}

}  // namespace

void read_csv_records(std::string_view file, std::string_view text, const RecordSink& sink,
                      Diagnostics& diagnostics) {
  for (int line = 1; line <= kMostLinesAboveHeader && !text.empty(); ++line, take_until(text, '\n')) {
    std::optional<std::pair<CsvReader, Record>> best;
    for (const char separator : {',', ';', '\t', '|'}) {
      CsvReader reader(text, separator, line);
      Record header;
      if (!reader.read_row(header.names) || std::ranges::none_of(header.names, sink.is_key_column)) continue;
      if (!best || header.names.size() > best->second.names.size()) best.emplace(reader, std::move(header));
    }
    if (best) return read_rows(file, best->first, std::move(best->second), sink, diagnostics);
  }
  diagnostics.error({file, 1}, {},
                    "no header names a column 'key' or 'key_hash'; export the table with its header");
}

}  // namespace rlbpf
