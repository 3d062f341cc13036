#include "policy/address_list.hpp"

#include <algorithm>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "policy/bounds.hpp"

namespace rlbpf {
namespace {

std::string_view bare(std::string_view cell) {
  cell = trim_unicode(cell);
  if (cell.size() >= 2 && cell.front() == '"' && cell.back() == '"')
    cell = trim_unicode(cell.substr(1, cell.size() - 2));
  return cell;
}

// Such as "ip" or "Address" above an exported column. A mistyped address has digits or colons.
bool is_heading(std::string_view cell) {
  const std::string word = lowered(cell);
  return word == "ipv4" || word == "ipv6" ||
         std::ranges::none_of(word, [](char c) { return is_digit(c) || c == ':' || c == '.' || c == '<'; });
}

}  // namespace

void read_address_list(std::string_view file, std::string_view text, std::vector<Prefix>& out,
                       Diagnostics& diagnostics) {
  const std::size_t before = out.size();
  std::optional<std::pair<Position, std::string>> heading;
  for (int number = 1; !text.empty() && !diagnostics.saturated(); ++number) {
    std::string_view line = take_until(text, '\n');
    const char* const line_start = line.data();
    line = trim_unicode(take_until(line, '#'));
    if (line.starts_with(';')) continue;
    const std::vector<std::string_view> cells = split_any(line, ",; \t");
    if (cells.empty() || bare(cells.front()).empty() || cells.front() == "NULL" || cells.front() == "\\N")
      continue;
    const Position position{file, number, static_cast<int>(cells.front().data() - line_start) + 1};
    const auto first = Prefix::parse(bare(cells.front()));
    if (!first) {
      if (out.size() == before && !heading && is_heading(bare(cells.front()))) {
        heading.emplace(position, first.error());
      } else {
        diagnostics.error(position, {}, first.error());
      }
      continue;
    }
    out.push_back(*first);
    // Further columns are notes. A second address could be another entry, a range's end or a netmask.
    if (cells.size() > 1 && (cells[1] == "-" || Prefix::parse(bare(cells[1])))) {
      diagnostics.error(position, {}, "more than one address on the line; write one address or CIDR a line");
    }
    if (out.size() > bounds::kListedAddresses) {
      diagnostics.error(position, {},
                        fmt::format("more than the limit of {} listed addresses", bounds::kListedAddresses));
      return;
    }
  }
  // Alone it is more likely a failed download's "Not Found".
  if (heading && out.size() == before) diagnostics.error(heading->first, {}, heading->second);
}

}  // namespace rlbpf
