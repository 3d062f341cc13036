#include <algorithm>
#include <bit>
#include <span>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "policy/list_formats.hpp"
#include "policy/list_record.hpp"

namespace rlbpf {
namespace {

using Cells = std::vector<std::string_view>;
using CellSpan = std::span<const std::string_view>;

constexpr int kMostTitleLines = 20;
constexpr std::string_view kCellSeparators = ",;\t|";

// Splits at any of `separators` outside quotes, up to a comment. False if a quote is left open.
bool split_cells(std::string_view line, std::string_view separators, Cells& cells) {
  cells.clear();
  bool is_quoted = false;
  std::size_t start = 0;
  for (std::size_t i = 0; i <= line.size(); ++i) {
    // A "#" that opens a cell, as in a ticket's number, starts no comment.
    const bool is_end =
        i == line.size() || (!is_quoted && line[i] == '#' && (i != start || separators.size() > 1));
    if (!is_end && line[i] == '"' &&
        (is_quoted || trim(line.substr(start, i - start)).empty() || line[i - 1] == '"'))
      is_quoted = !is_quoted;
    if (!is_end && (is_quoted || !separators.contains(line[i]))) continue;
    std::string_view cell = trim_unicode(line.substr(start, i - start));
    if (cell.size() >= 2 && cell.front() == cell.back() && (cell.front() == '"' || cell.front() == '\''))
      cell = trim_unicode(cell.substr(1, cell.size() - 2));
    if (!cell.empty() || separators != " ") cells.push_back(cell);
    if (is_end) break;
    start = i + 1;
  }
  return !is_quoted;
}

void append_words(CellSpan cells, Cells& words) {
  for (std::string_view cell : cells) {
    while (!cell.empty()) {
      std::string_view word = take_until(cell, ' ');
      while (word.starts_with('"')) word.remove_prefix(1);
      while (word.ends_with('"')) word.remove_suffix(1);
      if (word = trim_unicode(word); !word.empty()) words.push_back(word);
    }
  }
}

bool is_range_word(std::string_view word) {
  return word == "-" || word == "\xe2\x80\x93" || word == "\xe2\x80\x94" || word == ".." || word == "~" ||
         equals_ignoring_case(word, "to") || equals_ignoring_case(word, "through");
}

// DShield pads its octets with zeros, which other programs would read as octal.
std::optional<Address> parse_padded_address(std::string_view text) {
  if (std::ranges::count(text, '.') != 3) return Address::parse(text);
  std::uint32_t value = 0;
  for (int i = 0; i < 4; ++i) {
    const auto octet = parse_number<std::uint8_t>(take_until(text, '.'));
    if (!octet) return std::nullopt;
    value = value << 8 | *octet;
  }
  return Address::from_v4(value);
}

// "FIRST LAST LENGTH", where the three agree.
std::optional<ListEntry> parse_dshield_row(CellSpan words) {
  if (words.size() < 3) return std::nullopt;
  const auto length = parse_number<std::uint8_t>(words[2]);
  const auto first = length ? parse_padded_address(words[0]) : std::nullopt;
  if (!first || *length > first->width()) return std::nullopt;
  const ListEntry entry = ListEntry::of(*first, *length);
  if (entry.has_host_bits || parse_padded_address(words[1]) != entry.last) return std::nullopt;
  return entry;
}

// Takes one entry, in however many words, off the front of `words`.
Result<ListEntry> take_entry(CellSpan& words) {
  const std::string first(words.front());
  const std::string_view next = words.size() > 1 ? words[1] : "";
  const std::string_view third = words.size() > 2 ? words[2] : "";
  const auto take = [&](std::size_t count, std::string_view joint = "", std::string_view last = "") {
    words = words.subspan(count);
    return parse_list_entry(std::string(first).append(joint).append(last));
  };
  if (first.ends_with('/') && !next.empty()) return take(2, "", next);
  if (first.ends_with('-') && resembles_address(next)) return take(2, "", next);
  if (!Address::parse(first)) return take(1);
  const bool is_mask_word = equals_ignoring_case(next, "netmask") || equals_ignoring_case(next, "mask");
  if ((next == "/" || is_mask_word) && !third.empty() && is_digit(third.front())) return take(3, "/", third);
  if (next.size() > 1 && next.front() == '/' && is_digit(next[1])) return take(2, "", next);
  if (mask_length(next)) return take(2, "/", next);
  if (next.starts_with('-') && resembles_address(next)) return take(2, "", next);
  if (!is_range_word(next)) return take(1);
  if (resembles_address(third)) return take(3, "-", third);
  if (words.size() == 3 && third.find_first_not_of("0123456789.") == std::string_view::npos)
    return fail("'{}' could be the end of a range or a note; write the last address in full",
                printable(third));
  return take(1);
}

// Whether `word` fits as the prefix length, or the size, of a network that starts at `address`.
bool may_size_network(Address address, std::string_view word) {
  const auto number = parse_number<std::uint32_t>(word.substr(word.starts_with('/') ? 1 : 0));
  if (!number || *number < 8) return false;
  if (*number < static_cast<std::uint32_t>(address.width()))
    return address.masked(static_cast<int>(*number)) == address;
  return address.is_v4() && *number >= 256 && std::has_single_bit(*number) && address.v4() % *number == 0;
}

// A hosts file blocks a name by pointing it at an address that leads nowhere.
bool is_sinkhole_line(CellSpan words) {
  if (words.size() < 2) return false;
  const bool is_name = words[1].contains('.') && !words[1].starts_with("localhost") &&
                       !Address::parse(words[1]) && is_alphanumeric(words[1].front()) &&
                       !is_digit(words[1].back());
  return is_name &&
         (words[0] == "0.0.0.0" || words[0] == "127.0.0.1" || words[0] == "::" || words[0] == "::1");
}

class TableList {
 public:
  TableList(std::string_view text, ListBuilder& list) : lines_(text, list), list_(list) {}

  void read() {
    for (std::string_view line = lines_.next(); !line.empty(); line = lines_.next()) {
      // Nearly every line of a large list is one address or CIDR.
      if (roles_.size() <= 1 && is_digit(line.front()) && std::ranges::all_of(line, is_cidr_character)) {
        list_.add(parse_list_entry(line));
        start_rows(0);
      } else if (!is_filler_line(line)) {
        read_line(line);
      }
    }
    review();
  }

 private:
  static bool is_cidr_character(char c) { return (c >= '.' && c <= ':') || (c >= 'a' && c <= 'f'); }

  // Empty rows, the rules of a drawn table, psql's footer, and a header that is repeated.
  bool is_filler_line(std::string_view line) const {
    return line.find_first_not_of("-+=|,; \t\"") == std::string_view::npos || line == header_ ||
           line.starts_with("\"#") ||
           (line.starts_with('(') && (line.ends_with(" rows)") || line.ends_with(" row)")));
  }

  void read_line(std::string_view line) {
    split_cells(line, kCellSeparators, cells_);
    words_.clear();
    append_words(cells_, words_);
    if (words_.empty()) return;
    if (!column_ && std::ranges::none_of(words_, resembles_address) && read_title(line)) return;
    if (const auto entry = parse_dshield_row(words_)) {
      start_rows(0);
      return list_.add(*entry);
    }
    if (roles_.size() > 1) return read_named_row(line);
    read_unnamed_row();
  }

  // False of a line that is more likely a mistaken entry, such as a host's name.
  bool read_title(std::string_view line) {
    const bool is_lone = words_.size() == 1 && (words_[0].contains('.') || is_digit(words_[0].front()));
    if (is_lone || ++titles_ > kMostTitleLines) return false;
    Cells names;
    bool is_header = false;
    for (const std::string_view separator : {",", ";", "\t", "|", " "}) {
      split_cells(line, separator, names);
      std::vector<ListRole> roles;
      std::ranges::transform(names, std::back_inserter(roles), list_role_of);
      if (std::ranges::none_of(roles, holds_addresses)) continue;
      // With spaces alone, "IP address" and "Blocked IP list" are titles. Only a second role makes a header.
      const auto is_extent = [](ListRole role) {
        return role >= ListRole::address_or_length && role <= ListRole::last;
      };
      if (separator == " " && std::none_of(roles.begin() + 1, roles.end(), is_extent)) continue;
      if (is_header && roles.size() <= roles_.size()) continue;
      if (is_header && separator == " ") continue;
      is_header = true;
      roles_ = std::move(roles);
      separator_ = separator;
      header_tabs_ = lines_.leading_tabs();
    }
    if (is_header || roles_.empty()) header_ = line;
    if (is_header && separator_ == ";") lines_.expect_semicolon_rows();
    return true;
  }

  void read_named_row(std::string_view line) {
    start_rows(0);
    if (!split_cells(line, separator_, cells_))
      return list_.error("a quoted value is not closed on its line");
    if (separator_ == "\t")
      cells_.insert(cells_.begin(), std::max(0, lines_.leading_tabs() - header_tabs_), "");
    fields_.clear();
    for (std::size_t i = 0; i < roles_.size(); ++i) {
      const bool is_extent = roles_[i] == ListRole::length || roles_[i] == ListRole::last;
      if (i >= cells_.size() && is_extent && (list_.is_line_open() || words_.size() > cells_.size()))
        return list_.error("the row has fewer cells than the header; the file may be cut off");
      fields_.push_back({roles_[i], i < cells_.size() ? cells_[i] : ""});
    }
    const auto is_given = [](const ListField& field) {
      return holds_addresses(field.role) && !is_blank_cell(field.value);
    };
    const auto given = std::ranges::find_if(fields_, is_given);
    if (given == fields_.end()) {
      if (std::ranges::any_of(words_, resembles_address))
        list_.error("the row's address is not in the address column");
      return;
    }
    if (equals_ignoring_case(given->value, "total")) return;
    // The cell may hold a spaced range or a note, or the row may not follow the header at all.
    if (!parse_list_entry(given->value) && resembles_address(given->value) && cells_.size() == 1)
      return read_unnamed_row();
    const std::size_t before = list_.size();
    add_list_record(fields_, list_);
    const auto address = Address::parse(given->value);
    if (!address || list_.size() != before + 1 || has_extent()) return;
    words_.clear();
    for (std::size_t i = 0; i < cells_.size(); ++i) {
      if (cells_[i].data() != given->value.data()) words_.push_back(cells_[i]);
    }
    review_notes(*address, words_, false);
  }

  bool has_extent() const {
    return std::ranges::any_of(fields_, [](const ListField& field) {
      return !is_blank_cell(field.value) &&
             (field.role == ListRole::length || field.role == ListRole::last ||
              (field.role == ListRole::address_or_length && !Address::parse(field.value)) ||
              (field.role == ListRole::address_or_length && mask_length(field.value)));
    });
  }

  void read_unnamed_row() {
    split_words_from_address();
    if (words_.empty()) return;
    if (is_sinkhole_line(words_)) return refuse_hosts_line();
    CellSpan notes = words_;
    const auto entry = take_entry(notes);
    if (!entry) return list_.error(entry.error());
    if (!notes.empty() && list_.is_opposite(notes.front())) return list_.refuse_opposite(notes.front());
    if (!notes.empty() && resembles_address(notes.front()) && parse_list_entry(notes.front())) {
      return list_.error(
          "more than one address on the line; write one a line, FIRST-LAST for a range, or a header "
          "that names the columns 'start' and 'end'");
    }
    if (notes.size() == 1 && list_.is_line_open() && (is_range_word(notes[0]) || notes[0] == "/"))
      return list_.error("the line ends within its entry; the file may be cut off");
    list_.add(entry);
    if (entry->is_bare_address()) review_notes(entry->first, notes, true);
  }

  // Leaves in `words_` the row from its address on, or nothing if the row has none to take.
  void split_words_from_address() {
    const auto opens_with_address = [](std::string_view cell) {
      return resembles_address(cell.substr(0, cell.find(' ')));
    };
    const auto filled = std::ranges::find_if(cells_, [](std::string_view cell) { return !cell.empty(); });
    const auto cell = std::ranges::find_if(cells_, opens_with_address);
    if (cell == cells_.end()) {
      if (is_blank_cell(words_.front())) return words_.clear();
      // As `uniq -c` counts them.
      if (words_.size() == 2 && parse_number<std::uint64_t>(words_[0])) words_.erase(words_.begin());
      return start_rows(0);
    }
    const auto column = static_cast<std::size_t>(cell == filled ? 0 : cell - cells_.begin());
    start_rows(column);
    words_.clear();
    if (column != *column_) return list_.error("the address is in another column than in the rows above");
    const auto verdict =
        std::ranges::find_if(cells_, [&](std::string_view text) { return list_.is_opposite(text); });
    if (verdict != cells_.end()) return list_.refuse_opposite(*verdict);
    append_words({cell, cells_.end()}, words_);
    if (column > 0 && std::count_if(cell + 1, cells_.end(), opens_with_address) > 0 &&
        !mask_length(cell[1])) {
      words_.clear();
      list_.error(
          "more than one column holds an address; add a header that names one 'ip', or 'start' and 'end'");
    }
  }

  void start_rows(std::size_t column) {
    if (!column_) column_ = column;
  }

  void refuse_hosts_line() {
    std::string message = fmt::format(
        "this is a hosts file, which blocks names by pointing them at {}; names cannot be listed", words_[0]);
    if (list_.purpose() != ListPurpose::deny || list_.failed()) return list_.refuse_file(std::move(message));
    list_.warn("hosts", message + ", so such lines are left out");
  }

  // Looks for signs that a single address was meant to be more.
  void review_notes(Address address, CellSpan notes, bool is_unnamed) {
    if (notes.empty()) return;
    ++noted_rows_;
    const auto size =
        std::ranges::find_if(notes, [&](std::string_view word) { return may_size_network(address, word); });
    if (size != notes.end()) {
      if (sized_rows_++ == 0) first_sized_ = {list_.line(), *size};
      sizes_follow_address_ = sizes_follow_address_ && is_unnamed && size == notes.begin();
    }
    const auto is_address = [](std::string_view word) {
      return resembles_address(word) && parse_list_entry(word);
    };
    if (const auto other = std::ranges::find_if(notes, is_address); other != notes.end())
      list_.warn("note",
                 fmt::format("only {} is listed; {} is taken for a note", address.to_string(), *other));
  }

  void review() {
    if (!column_ && titles_ > 0 && roles_.empty() && !list_.failed()) {
      list_.error(fmt::format("this is not an address list in a known format: no address follows '{}'",
                              printable(header_, 60)));
    }
    // In a column of counts or ports, a few fit by chance.
    if (sized_rows_ == 0 || list_.stopped() || sized_rows_ * 10 < noted_rows_) return;
    list_.move_to(first_sized_.first);
    std::string message = fmt::format(
        "'{}' could be a network's length or size, or a note; write ADDRESS/LENGTH, name the column "
        "'prefix_length' in a header, or put '#' before a note",
        first_sized_.second);
    if (sizes_follow_address_ && sized_rows_ * 2 >= noted_rows_) return list_.error(std::move(message));
    list_.warn("size", message + ". Only the one address is listed");
  }

  ListLines lines_;
  ListBuilder& list_;
  Cells cells_;
  Cells words_;
  std::vector<ListField> fields_;

  int titles_ = 0;
  std::string_view header_;
  std::string_view separator_;
  int header_tabs_ = 0;
  std::vector<ListRole> roles_;        // empty without a header
  std::optional<std::size_t> column_;  // of the address; known from the first row on

  std::size_t noted_rows_ = 0;
  std::size_t sized_rows_ = 0;  // with a note that may be the size of a network
  std::pair<int, std::string_view> first_sized_;
  bool sizes_follow_address_ = true;
};

}  // namespace

void read_table_list(std::string_view text, ListBuilder& list) { TableList(text, list).read(); }

}  // namespace rlbpf
