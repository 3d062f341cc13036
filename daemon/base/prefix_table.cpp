#include "base/prefix_table.hpp"

#include <algorithm>
#include <span>
#include <tuple>

namespace rlbpf {
namespace {

using Entry = PrefixTable::Entry;
using WideRange = PrefixTable::Range<Address>;

// `entries` are sorted, and all lie within `family`.
std::vector<WideRange> flatten(std::span<const Entry> entries, Prefix family,
                               const PrefixTable::Combine& combine) {
  std::vector<WideRange> ranges{{family.first, 0}};
  const auto begin_range = [&](Address start, std::uint32_t value) {
    if (ranges.back().start == start) ranges.pop_back();
    if (ranges.empty() || ranges.back().value != value) ranges.push_back({start, value});
  };
  std::vector<Entry> open{{family, 0}};
  const auto close_innermost = [&] {
    const Address last = open.back().prefix.last();
    open.pop_back();
    if (last != family.last()) begin_range(last.next(), open.back().value);
  };
  for (const Entry& entry : entries) {
    while (open.back().prefix.last() < entry.prefix.first) close_innermost();
    const std::uint32_t value = combine ? combine(open.back().value, entry.value) : entry.value;
    open.push_back({entry.prefix, value});
    begin_range(entry.prefix.first, value);
  }
  while (open.size() > 1) close_innermost();
  return ranges;
}

template <typename Start>
std::uint32_t value_at(const std::vector<PrefixTable::Range<Start>>& ranges, Start address) {
  return std::prev(std::ranges::upper_bound(ranges, address, {}, &PrefixTable::Range<Start>::start))->value;
}

std::vector<Entry> as_members(const std::vector<Prefix>& prefixes) {
  std::vector<Entry> entries;
  entries.reserve(prefixes.size());
  for (const Prefix& prefix : prefixes) entries.push_back({prefix, 1});
  return entries;
}

}  // namespace

PrefixTable::PrefixTable(std::vector<Entry> entries, const Combine& combine) : empty_(entries.empty()) {
  const auto v6_entries =
      std::ranges::partition(entries, [](const Entry& entry) { return entry.prefix.is_v4(); });
  const std::span<Entry> v4_entries(entries.begin(), v6_entries.begin());
  const auto outer_first = [](const Entry& a, const Entry& b) {
    return std::tie(a.prefix, a.value) < std::tie(b.prefix, b.value);
  };
  std::ranges::sort(v4_entries, outer_first);
  std::ranges::sort(v6_entries, outer_first);
  for (const WideRange& range : flatten(v4_entries, {Address::from_v4(0), 0}, combine)) {
    v4_.push_back({range.start.v4(), range.value});
  }
  v6_ = flatten(v6_entries, {}, combine);
}

PrefixTable::PrefixTable(const std::vector<Prefix>& prefixes) : PrefixTable(as_members(prefixes)) {}

std::uint32_t PrefixTable::find(Address address) const {
  if (empty_) return 0;
  return address.is_v4() ? value_at(v4_, address.v4()) : value_at(v6_, address);
}

}  // namespace rlbpf
