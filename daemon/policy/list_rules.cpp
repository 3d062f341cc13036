// Lists that are written as another program's rules: nginx's, ipset's and Tor's.

#include <algorithm>
#include <array>
#include <utility>

#include "base/text.hpp"
#include "policy/list_formats.hpp"

namespace rlbpf {
namespace {

using RuleWords = std::vector<std::string_view>;

RuleWords rule_words(std::string_view line) { return split_any(take_until(line, '#'), " \t"); }

// In the order of ListPurpose.
constexpr std::array<std::string_view, 3> kNginxListDirectives{"deny", "allow", "set_real_ip_from"};

class NginxList {
 public:
  explicit NginxList(ListBuilder& list)
      : list_(list), own_(kNginxListDirectives.at(static_cast<std::size_t>(list.purpose()))) {}

  void read(std::string_view text) {
    ListLines lines(text, list_);
    RuleWords words;
    for (std::string_view line = lines.next(); !line.empty(); line = lines.next()) {
      for (line = take_until(line, '#'); !line.empty();) {
        const bool is_ended = line.contains(';');
        std::ranges::copy(split_any(take_until(line, ';'), " \t\"'"), std::back_inserter(words));
        if (is_ended) read_directive(std::exchange(words, {}));
      }
    }
    if (!words.empty()) list_.error("the last directive has no ';'; the file may be cut off");
    if (has_exceptions_ && list_.size() == 0 && !list_.failed())
      list_.error(fmt::format("the file is in {}, but no '{}' line takes effect", list_.field(), own_));
  }

 private:
  void read_directive(const RuleWords& words) {
    if (words.empty() || words[0].starts_with("real_ip_")) return;
    if (words.size() != 2 || std::ranges::count(kNginxListDirectives, words[0]) == 0)
      return list_.error(fmt::format("expected '{} ADDRESS;' at '{}'", own_, printable(words[0])));
    if (words[1] == "unix:") return;
    if (words[0] == own_) {
      if (words[1] != "all") return list_.add(parse_list_entry(words[1]), &exceptions_);
      return list_.refuse_file(fmt::format("'{} all' would put every address in {}", own_, list_.field()));
    }
    if (list_.purpose() == ListPurpose::trusted_proxies || words[0] == kNginxListDirectives.back()) {
      return list_.refuse_file(
          fmt::format("{} takes nginx's '{}' lines, and this is '{}'", list_.field(), own_, words[0]));
    }
    add_exception(words[0], words[1]);
  }

  // nginx stops at the first rule that matches, so an opposite rule is an exception to those below it.
  void add_exception(std::string_view directive, std::string_view target) {
    has_exceptions_ = true;
    if (target == "all") {
      exceptions_.add(Address::from_v4(0), Address::from_v4(~0U));
      return exceptions_.add({}, {~0ULL, ~0ULL});
    }
    const auto entry = parse_list_entry(target);
    if (!entry) return list_.error(entry.error());
    exceptions_.add(entry->first, entry->last);
    list_.warn("opposite", fmt::format("in {}, '{}' lines only make exceptions to the '{}' lines below them",
                                       list_.field(), directive, own_));
  }

  ListBuilder& list_;
  std::string_view own_;
  ListExceptions exceptions_;
  bool has_exceptions_ = false;
};

class IpsetList {
 public:
  explicit IpsetList(ListBuilder& list) : list_(list) {}

  void read(std::string_view text) {
    ListLines lines(text, list_);
    for (std::string_view line = lines.next(); !line.empty(); line = lines.next()) {
      const RuleWords words = words_outside_quotes(line);
      if (words.size() >= 3 && words[0] == "create") {
        create(words);
      } else if (words.size() >= 3 && words[0] == "add") {
        add(words);
      } else if (words.size() != 2 || words[0] != "flush" || !members_.empty()) {
        list_.error("expected 'create SET TYPE' or 'add SET ADDRESS', as 'ipset save' writes them");
      }
    }
    // The longest prefix decides, so a "nomatch" member is an exception to those that are no longer.
    std::ranges::stable_sort(members_, std::greater(), [](const Member& member) {
      return std::pair(member.entry.length.value_or(member.entry.first.width()), member.is_nomatch);
    });
    ListExceptions exceptions;
    for (const Member& member : members_) {
      list_.move_to(member.line, 1, member.is_line_open);
      if (member.is_nomatch) {
        exceptions.add(member.entry.first, member.entry.last);
      } else {
        list_.add(member.entry, &exceptions);
      }
    }
  }

 private:
  struct Member {
    ListEntry entry;
    int line = 0;
    bool is_line_open = false;
    bool is_nomatch = false;
  };

  // A quoted comment may hold any word.
  static RuleWords words_outside_quotes(std::string_view line) {
    RuleWords words;
    for (; !line.empty(); take_until(line, '"')) {
      const std::string_view part = take_until(line, '"');
      std::ranges::copy(rule_words(part), std::back_inserter(words));
      if (part.contains('#')) break;
    }
    return words;
  }

  void create(const RuleWords& words) {
    if ((words[2] != "hash:ip" && words[2] != "hash:net" && words[2] != "bitmap:ip") ||
        std::ranges::count(words, "bitmask") > 0) {
      return list_.refuse_file(fmt::format(
          "the set '{}' matches by more than a prefix; only hash:ip, hash:net and bitmap:ip sets are read",
          printable(words[1])));
    }
    const auto option = std::find(words.begin() + 3, words.end(), "netmask");
    if (option == words.end()) return;
    const std::string_view written = option + 1 == words.end() ? "" : option[1];
    const std::optional<int> length = parse_number<std::uint8_t>(written);
    if (!length && !mask_length(written)) return list_.error("'netmask' needs a prefix length");
    netmasks_[words[1]] = length ? *length : *mask_length(written);
  }

  void add(const RuleWords& words) {
    auto entry = parse_list_entry(words[2]);
    if (!entry) return list_.error(entry.error());
    std::string_view& set = sets_.at(entry->first.is_v4());
    if (set.empty()) {
      set = words[1];
      if (list_.is_opposite_name(set))
        return list_.refuse_file(
            fmt::format("the set '{}' does not belong in {}", printable(set), list_.field()));
    }
    if (set != words[1]) {
      return list_.refuse_file(
          fmt::format("the sets '{}' and '{}' may have different purposes; write one with 'ipset save NAME'",
                      printable(set), printable(words[1])));
    }
    if (const auto netmask = netmasks_.find(set); netmask != netmasks_.end() && entry->is_bare_address())
      entry = ListEntry::of(entry->first, std::min(netmask->second, entry->first.width()));
    const bool is_nomatch = std::find(words.begin() + 3, words.end(), "nomatch") != words.end();
    if (list_.is_line_open() && !is_nomatch && words.size() > 3 &&
        std::string_view("nomatch").starts_with(words.back()))
      return list_.error("the line ends within a word; the file may be cut off");
    members_.push_back({*entry, list_.line(), list_.is_line_open(), is_nomatch});
  }

  ListBuilder& list_;
  std::array<std::string_view, 2> sets_;  // a set holds one family, so a list may need two
  std::map<std::string_view, int> netmasks_;
  std::vector<Member> members_;
};

}  // namespace

bool is_nginx_list(std::string_view first_line) {
  const RuleWords words = rule_words(first_line);
  if (words.size() < 2) return false;
  // A title may open with the same word.
  return words[0].starts_with("real_ip_") || (std::ranges::count(kNginxListDirectives, words[0]) > 0 &&
                                              (words[1].ends_with(';') || resembles_address(words[1])));
}

void read_nginx_list(std::string_view text, ListBuilder& list) { NginxList(list).read(text); }

bool is_ipset_list(std::string_view first_line) {
  const RuleWords words = rule_words(first_line);
  return words.size() >= 3 && ((words[0] == "create" && words[2].contains(':')) ||
                               (words[0] == "add" && resembles_address(words[2])));
}

void read_ipset_list(std::string_view text, ListBuilder& list) { IpsetList(list).read(text); }

bool is_tor_list(std::string_view first_line) {
  return first_line.starts_with("ExitNode ") || first_line.starts_with("ExitAddress ") ||
         first_line.starts_with("@type tordnsel");
}

void read_tor_list(std::string_view text, ListBuilder& list) {
  constexpr std::array<std::string_view, 5> kOtherLines{"ExitNode", "Published", "LastStatus", "Downloaded",
                                                        "@type"};
  ListLines lines(text, list);
  bool is_record_open = false;
  for (std::string_view line = lines.next(); !line.empty(); line = lines.next()) {
    const RuleWords words = rule_words(line);
    is_record_open = words[0] != "ExitAddress";
    if (!is_record_open && words.size() >= 3) {
      list.add(parse_list_entry(words[1]));
    } else if (std::ranges::count(kOtherLines, words[0]) == 0) {
      list.error("expected 'ExitAddress ADDRESS DATE' or another line of Tor's exit list");
    }
  }
  if (is_record_open) list.warn("cut", "the last relay has no ExitAddress; the file may be cut off");
}

}  // namespace rlbpf
