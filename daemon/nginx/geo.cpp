#include <absl/numeric/int128.h>

#include <algorithm>
#include <map>
#include <optional>

#include "nginx/branches.hpp"

namespace rlbpf::nginx {
namespace {

using AddressNumber = absl::uint128;

AddressNumber number_of(Address address) { return absl::MakeUint128(address.high, address.low); }

struct GeoRange {
  bool is_v4 = false;
  AddressNumber first = 0;
  AddressNumber last = 0;

  bool operator==(const GeoRange&) const = default;
};

std::optional<GeoRange> parse_geo_range(std::string_view text) {
  if (const auto prefix = Prefix::parse(text); prefix && !text.contains('-'))
    return GeoRange{prefix->is_v4(), number_of(prefix->first), number_of(prefix->last())};
  const auto first = Address::parse(take_until(text, '-'));
  const auto last = Address::parse(text);
  if (!first || !last || !first->is_v4() || !last->is_v4() || *last < *first) return std::nullopt;
  return GeoRange{true, number_of(*first), number_of(*last)};
}

// The value of each address of one family, kept as the addresses at which it changes.
class AddressValues {
 public:
  explicit AddressValues(std::string_view fallback) : fallback_(fallback), changes_{{0, fallback}} {}

  void set(const GeoRange& range, std::string_view value) {
    if (range.last != absl::Uint128Max())
      changes_.emplace(range.last + 1, std::prev(changes_.upper_bound(range.last + 1))->second);
    changes_.erase(changes_.lower_bound(range.first), changes_.upper_bound(range.last));
    changes_[range.first] = value;
  }

  // Leaves out the addresses that have the fallback.
  void add_prefixes(bool is_v4, std::map<std::string_view, std::vector<Prefix>>& by_value) const {
    for (auto start = changes_.begin(); start != changes_.end();) {
      const auto end = std::find_if(start, changes_.end(),
                                    [&](const auto& change) { return change.second != start->second; });
      const AddressNumber last = end == changes_.end() ? absl::Uint128Max() : end->first - 1;
      if (start->second != fallback_) cover({is_v4, start->first, last}, by_value[start->second]);
      start = end;
    }
  }

 private:
  static void cover(GeoRange range, std::vector<Prefix>& out) {
    while (true) {
      int length = range.is_v4 ? 32 : 128;
      AddressNumber mask = 0;
      while (length > 0 && (range.first & (mask * 2 + 1)) == 0 &&
             (range.first | (mask * 2 + 1)) <= range.last) {
        mask = mask * 2 + 1;
        --length;
      }
      out.push_back({{absl::Uint128High64(range.first), absl::Uint128Low64(range.first)}, length});
      if ((range.first | mask) == range.last) return;
      range.first += mask + 1;
    }
  }

  std::string_view fallback_;
  std::map<AddressNumber, std::string_view> changes_;
};

}  // namespace

Result<std::vector<Branch>> branches_of_geo(const Directive& geo, Notes& notes) {
  if (geo.arguments.size() == 2 && geo.arguments[0] != "$remote_addr")
    return fail("the geo at {} looks up {}, not the client's address", place_of(geo), geo.arguments[0]);
  std::string_view fallback;
  bool has_ranges = false;
  std::vector<std::pair<GeoRange, std::string_view>> entries;
  for (const Directive& entry : geo.block) {
    if (entry.name == "default") {
      fallback = first_argument(entry);
    } else if (entry.name == "ranges") {
      has_ranges = true;
    } else if (entry.name == "proxy") {
      notes.add(entry, "a geo's own proxy is not carried over: the client is the one that client_ip finds");
    } else if (entry.name != "volatile" && entry.name != "proxy_recursive") {
      const bool deletes = entry.name == "delete";
      const auto range = parse_geo_range(deletes ? first_argument(entry) : entry.name);
      if (!range || entry.arguments.size() != 1)
        return fail("{} is not a network and a value", place_of(entry));
      if (deletes) {
        std::erase_if(entries, [&](const auto& earlier) { return earlier.first == *range; });
      } else {
        entries.emplace_back(*range, entry.arguments[0]);
      }
    }
  }
  // Among networks the smallest wins, and among ranges the last.
  if (!has_ranges) {
    std::ranges::stable_sort(entries, std::greater(),
                             [](const auto& entry) { return entry.first.last - entry.first.first; });
  }
  std::map<std::string_view, std::vector<Prefix>> by_value;
  for (const bool is_v4 : {true, false}) {
    AddressValues values(fallback);
    for (const auto& [range, value] : entries) {
      if (range.is_v4 == is_v4) values.set(range, value);
    }
    values.add_prefixes(is_v4, by_value);
  }
  std::vector<Branch> branches;
  branches.reserve(by_value.size() + 1);
  for (auto& [value, prefixes] : by_value)
    branches.push_back(
        {{.sources = std::make_shared<const std::vector<Prefix>>(std::move(prefixes))}, std::string(value)});
  branches.push_back({{}, std::string(fallback)});
  return branches;
}

}  // namespace rlbpf::nginx
