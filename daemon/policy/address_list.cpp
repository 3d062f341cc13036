#include "policy/address_list.hpp"

#include <algorithm>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "policy/list_formats.hpp"

namespace rlbpf {
namespace {

// A title such as "[blocked]" opens with a bracket too.
bool opens_as_json(std::string_view text) {
  if (text.starts_with('{')) return true;
  return text.starts_with('[') && trim(text.substr(1)).find_first_of("\"{[]") == 0;
}

void read_any_list_format(std::string_view text, ListBuilder& list) {
  ListLines lines(text, list);
  const std::string_view first = lines.next();
  if (first.empty()) return;
  const std::string_view body(first.begin(), text.end());
  if (first.starts_with('<'))
    return list.error("this is an HTML or XML page, not an address list; the download may have failed");
  if (first.starts_with("```"))
    return list.error("this line opens a Markdown code block; remove it and the line that closes it");
  if (opens_as_json(body)) return read_json_list(body, list);
  if (is_nginx_list(first)) return read_nginx_list(text, list);
  if (is_ipset_list(first)) return read_ipset_list(text, list);
  if (is_tor_list(first)) return read_tor_list(text, list);
  read_table_list(text, list);
}

// The reading of version 0.1: each line's first cell, below one heading at most. Nothing where it refused the
// file.
std::optional<std::vector<Prefix>> read_first_cells(std::string_view text) {
  const auto unquoted = [](std::string_view cell) {
    cell = trim_unicode(cell);
    const bool is_quoted = cell.size() >= 2 && cell.front() == '"' && cell.back() == '"';
    return is_quoted ? trim_unicode(cell.substr(1, cell.size() - 2)) : cell;
  };
  std::vector<Prefix> entries;
  bool has_heading = false;
  while (!text.empty()) {
    std::string_view line = take_until(text, '\n');
    line = trim_unicode(take_until(line, '#'));
    const std::vector<std::string_view> cells = split_any(line, ",; \t");
    if (line.starts_with(';') || cells.empty() || cells[0] == "NULL" || cells[0] == "\\N") continue;
    const std::string first = lowered(unquoted(cells[0]));
    if (first.empty()) continue;
    if (const auto entry = Prefix::parse(first)) {
      if (cells.size() > 1 && (cells[1] == "-" || Prefix::parse(unquoted(cells[1])))) return std::nullopt;
      entries.push_back(*entry);
      continue;
    }
    const bool is_heading =
        first == "ipv4" || first == "ipv6" || first.find_first_of("0123456789:.<") == std::string::npos;
    if (!is_heading || has_heading || !entries.empty()) return std::nullopt;
    has_heading = true;
  }
  if (has_heading && entries.empty()) return std::nullopt;
  return entries;
}

}  // namespace

void read_address_list(const AddressListFile& file, std::vector<Prefix>& out, Diagnostics& diagnostics) {
  const std::size_t before = out.size();
  ListBuilder list(file.name, file.purpose, out);
  read_any_list_format(file.text, list);
  if (list.failed() && file.is_copy && file.purpose == ListPurpose::deny) {
    if (const auto entries = read_first_cells(file.text)) {
      out.resize(before);
      out.insert(out.end(), entries->begin(), entries->end());
      const ListBuilder::Problem& problem = list.first_error();
      return diagnostics.warning(
          problem.position, {},
          problem.message + "; until the file is corrected, only the first address of each line is used");
    }
  }
  list.report(diagnostics);
}

}  // namespace rlbpf
