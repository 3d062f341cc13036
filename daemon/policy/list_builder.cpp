#include "policy/list_builder.hpp"

#include <algorithm>
#include <array>
#include <bit>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "policy/bounds.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kMostListErrors = 20;

// What is left of a usual length when its last digit is lost: /2 of /24, and /12 of /128.
bool is_stump_length(const ListEntry& entry) {
  return entry.length > 0 && entry.length <= (entry.first.is_v4() ? 3 : 12);
}

// Multicast, reserved and local ranges, which really are that large.
bool is_special_use(Address address) {
  return address.is_v4() ? address.v4() >> 24 >= 224 : address.high >> 56 >= 0xfc;
}

}  // namespace

void ListExceptions::add(Address first, Address last) {
  auto& ranges = first.is_v4() ? v4_ : v6_;
  auto next = ranges.upper_bound(last);
  while (next != ranges.begin() && first <= std::prev(next)->second) {
    first = std::min(first, std::prev(next)->first);
    last = std::max(last, std::prev(next)->second);
    next = ranges.erase(std::prev(next));
  }
  ranges.emplace(first, last);
}

std::vector<ListEntry> ListExceptions::remainder(const ListEntry& entry) const {
  const auto& ranges = entry.first.is_v4() ? v4_ : v6_;
  std::vector<ListEntry> parts;
  Address first = entry.first;
  auto range = ranges.upper_bound(first);
  if (range != ranges.begin() && first <= std::prev(range)->second) --range;
  for (; range != ranges.end() && range->first <= entry.last; ++range) {
    if (first < range->first) parts.push_back({first, range->first.previous(), std::nullopt, false});
    if (entry.last <= range->second) return parts;
    first = range->second.next();
  }
  parts.push_back({first, entry.last, std::nullopt, false});
  return parts;
}

std::string_view ListBuilder::field() const {
  constexpr std::array<std::string_view, 3> kFields{"deny_files", "allow_files", "trusted_proxy_files"};
  return kFields.at(static_cast<std::size_t>(purpose_));
}

void ListBuilder::move_to(int line, int column, bool is_open) {
  position_.line = line;
  position_.column = column;
  is_line_open_ = is_open;
}

bool ListBuilder::is_believable(const ListEntry& entry) {
  if (!entry.length) {
    if (is_line_open_ && entry.first == entry.last && !has_bare_address_ && size() > 2)
      warn("cut", "only this line has no prefix length, and it has no line end; the file may be cut off");
    has_bare_address_ = has_bare_address_ || entry.first == entry.last;
    return true;
  }
  const auto network = [&] { return Prefix{entry.first, *entry.length}.to_string(); };
  if (is_stump_length(entry) && (entry.has_host_bits || (is_line_open_ && !is_special_use(entry.first)))) {
    error(fmt::format("the length /{} looks cut off; if all of {} is meant, write that and end the line",
                      *entry.length, network()));
    return false;
  }
  if (!entry.has_host_bits) return true;
  if (purpose_ == ListPurpose::deny) {
    warn("host bits",
         fmt::format("the address has bits set past its length, so all of {} is denied", network()));
    return true;
  }
  error(fmt::format("the address has bits set past its length; write it alone, or {} for its whole network",
                    network()));
  return false;
}

void ListBuilder::add(const Result<ListEntry>& entry, const ListExceptions* exceptions) {
  if (!entry) return error(entry.error());
  if (stopped_ || !is_believable(*entry)) return;
  if (entry->length == 0)
    warn("all", fmt::format("this entry is every IPv{} address", entry->first.is_v4() ? 4 : 6));
  if (exceptions != nullptr) {
    for (const ListEntry& part : exceptions->remainder(*entry)) add_range(part.first, part.last);
  } else if (entry->length || entry->first == entry->last) {
    out_.push_back({entry->first, entry->length.value_or(entry->first.width())});
  } else {
    add_range(entry->first, entry->last);
  }
  if (out_.size() > bounds::kListedAddresses)
    refuse_file(fmt::format("more than the limit of {} listed addresses", bounds::kListedAddresses));
}

void ListBuilder::add_range(Address first, Address last) {
  while (true) {
    const int zeros = first.low != 0 ? std::countr_zero(first.low) : 64 + std::countr_zero(first.high);
    Prefix block{first, std::max(0, first.width() - zeros)};
    while (last < block.last()) ++block.length;
    out_.push_back(block);
    if (block.last() == last) return;
    first = block.last().next();
  }
}

bool ListBuilder::is_opposite(std::string_view word) const {
  static constexpr std::array<std::string_view, 9> kAllowing{
      "allow", "allowed", "allowlist", "whitelist", "whitelisted", "permit", "accept", "trusted", "unban"};
  static constexpr std::array<std::string_view, 10> kDenying{
      "deny", "denied", "denylist", "blacklist", "blocklist", "block", "blocked", "drop", "reject", "banned"};
  const auto is_word = [&](std::string_view verdict) { return equals_ignoring_case(word, verdict); };
  return purpose_ == ListPurpose::deny ? std::ranges::any_of(kAllowing, is_word)
                                       : std::ranges::any_of(kDenying, is_word);
}

bool ListBuilder::is_opposite_name(std::string_view name) const {
  const std::string plain = lowered(name);
  return std::ranges::any_of(split_any(plain, " _-.:0123456789"), [&](std::string_view word) {
    // The second word of "cidr_block" is no verdict.
    if (word == "block" && word.data() != plain.data()) return false;
    return is_opposite(word) || word.starts_with("exclu") || word.starts_with("except");
  });
}

void ListBuilder::refuse_opposite(std::string_view word) {
  error(
      fmt::format("these addresses are marked '{}', but the file is in {}; move them to a file of their own",
                  printable(word), field()));
}

void ListBuilder::error(std::string message) {
  if (stopped_) return;
  errors_.push_back({position_, std::move(message)});
  stopped_ = errors_.size() > kMostListErrors;
}

void ListBuilder::refuse_file(std::string message) {
  errors_ = {{position_, std::move(message)}};
  stopped_ = true;
}

void ListBuilder::warn(std::string_view kind, std::string message) {
  if (warned_kinds_.insert(kind).second) warnings_.push_back({position_, std::move(message)});
}

void ListBuilder::report(Diagnostics& diagnostics) const {
  if (size() == 0 && errors_.size() > 1) {
    return diagnostics.error(first_error().position, {},
                             "this is not an address list in a known format: " + first_error().message);
  }
  for (const Problem& problem : errors_) diagnostics.error(problem.position, {}, problem.message);
  if (failed()) return;
  for (const Problem& problem : warnings_) diagnostics.warning(problem.position, {}, problem.message);
  if (size() == 0 && warnings_.empty())
    diagnostics.warning({position_.file}, {}, "the list is empty: it holds no address");
}

std::string_view ListLines::next() {
  while (!rest_.empty() && !list_.stopped()) {
    const std::size_t left = rest_.size();
    const std::string_view whole = take_until(rest_, '\n');
    ++number_;
    const bool is_tidy = !whole.empty() && is_digit(whole.front()) && is_digit(whole.back());
    const std::string_view line = is_tidy ? whole : trim_unicode(whole);
    if (line.empty() || line.front() == '#' || line.starts_with("//")) continue;
    if (line.front() == ';' && (!has_semicolon_rows_ || line.starts_with("; "))) continue;
    const std::string_view indent(whole.begin(), line.begin());
    leading_tabs_ = static_cast<int>(std::ranges::count(indent, '\t'));
    list_.move_to(number_, static_cast<int>(indent.size()) + 1, whole.size() == left);
    return line;
  }
  return {};
}

}  // namespace rlbpf
