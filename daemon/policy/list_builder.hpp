#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "policy/address_list.hpp"
#include "policy/list_entry.hpp"

namespace rlbpf {

// Addresses that a list takes out of its own entries.
class ListExceptions {
 public:
  void add(Address first, Address last);
  // The parts of `entry` that are not excepted.
  std::vector<ListEntry> remainder(const ListEntry& entry) const;

 private:
  std::map<Address, Address> v4_;  // first to last; none overlaps another
  std::map<Address, Address> v6_;
};

// Collects the entries of one list file, and what is wrong with it.
class ListBuilder {
 public:
  struct Problem {
    Position position;
    std::string message;
  };

  ListBuilder(std::string_view file, ListPurpose purpose, std::vector<Prefix>& out)
      : position_{file}, purpose_(purpose), out_(out), before_(out.size()) {}

  ListPurpose purpose() const { return purpose_; }
  // The policy's field, such as "deny_files".
  std::string_view field() const;
  int line() const { return position_.line; }
  // `is_open` marks a last line without a line end, which may have been cut off.
  void move_to(int line, int column = 0, bool is_open = false);
  bool is_line_open() const { return is_line_open_; }

  // Adds the entry, unless it has an error or is too doubtful.
  void add(const Result<ListEntry>& entry, const ListExceptions* exceptions = nullptr);
  std::size_t size() const { return out_.size() - before_; }

  // Whether the word is a verdict against the list's purpose, as "allow" is in a deny list.
  bool is_opposite(std::string_view word) const;
  // The same for a name made of words, such as "office_whitelist". An "exclude" is against any list.
  bool is_opposite_name(std::string_view name) const;
  void refuse_opposite(std::string_view word);

  void error(std::string message);
  // Keeps this error alone, as the others follow from it.
  void refuse_file(std::string message);
  // Only the first warning of each `kind` is kept.
  void warn(std::string_view kind, std::string message);
  bool failed() const { return !errors_.empty(); }
  // Nothing more need be read.
  bool stopped() const { return stopped_; }
  const Problem& first_error() const { return errors_.front(); }
  void report(Diagnostics& diagnostics) const;

 private:
  bool is_believable(const ListEntry& entry);
  void add_range(Address first, Address last);

  Position position_;
  bool is_line_open_ = false;
  ListPurpose purpose_;
  std::vector<Prefix>& out_;
  std::size_t before_;
  bool has_bare_address_ = false;
  bool stopped_ = false;
  std::vector<Problem> errors_;
  std::vector<Problem> warnings_;
  std::set<std::string_view> warned_kinds_;
};

// The lines of a list that are neither blank nor a comment. It keeps the builder's position up to date.
class ListLines {
 public:
  ListLines(std::string_view text, ListBuilder& list) : rest_(text), list_(list) {}

  // Trimmed. Empty at the end.
  std::string_view next();
  // From here on a line that opens with ";" is a row whose first cell is empty, unless a space follows.
  void expect_semicolon_rows() { has_semicolon_rows_ = true; }
  // In a table these are empty cells.
  int leading_tabs() const { return leading_tabs_; }

 private:
  std::string_view rest_;
  ListBuilder& list_;
  int number_ = 0;
  int leading_tabs_ = 0;
  bool has_semicolon_rows_ = false;
};

}  // namespace rlbpf
