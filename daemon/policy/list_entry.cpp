#include "policy/list_entry.hpp"

#include <algorithm>
#include <bit>

#include "base/text.hpp"

namespace rlbpf {
namespace {

std::optional<ListEntry> parse_masked_entry(std::string_view text) {
  const auto address = Address::parse(take_until(text, '/'));
  const auto length = mask_length(text);
  if (!address || !address->is_v4() || !length) return std::nullopt;
  return ListEntry::of(*address, *length);
}

}  // namespace

ListEntry ListEntry::of(Address address, int length) {
  const Prefix prefix = Prefix::of(address, length);
  return {prefix.first, prefix.last(), length, prefix.first != address};
}

Result<ListEntry> parse_list_entry(std::string_view text) {
  if (const auto address = Address::parse(text)) return ListEntry{*address, *address, std::nullopt, false};
  std::string_view rest = text;
  if (const auto first = Address::parse(trim(take_until(rest, '-')))) {
    if (const auto last = Address::parse(trim(rest))) return list_range(*first, *last);
    if (const auto octet = parse_number<std::uint8_t>(rest); octet && first->is_v4())
      return list_range(*first, Address::from_v4((first->v4() & ~0xffU) | *octet));
    return fail("'{}' is not a whole range such as 192.0.2.10-192.0.2.20", printable(text));
  }
  const auto prefix = Prefix::parse(text);
  if (prefix) return ListEntry::of(*Address::parse(text.substr(0, text.find('/'))), prefix->length);
  if (const auto masked = parse_masked_entry(text)) return *masked;
  return Failure(prefix.error());
}

Result<ListEntry> list_range(Address first, Address last) {
  // IPv4 is held within IPv6, so a range across that part would mean both.
  const bool spans_v4 = first < Address::from_v4(0) && Address::from_v4(~0U) < last;
  if (first.is_v4() != last.is_v4() || spans_v4)
    return fail("the range from {} to {} mixes IPv4 and IPv6", first.to_string(), last.to_string());
  if (last < first)
    return fail("the range from {} to {} runs backwards", first.to_string(), last.to_string());
  return ListEntry{first, last, std::nullopt, false};
}

std::optional<int> mask_length(std::string_view text) {
  const auto mask = Address::parse(text);
  if (!mask || !mask->is_v4() || mask->v4() == 0) return std::nullopt;
  const std::uint32_t bits = mask->v4() >> 31 == 1 ? mask->v4() : ~mask->v4();
  const int length = std::countl_one(bits);
  // The shorter ones, such as 192.0.0.0, are addresses far more often.
  if (length < 8 || std::popcount(bits) != length) return std::nullopt;
  return length;
}

bool resembles_address(std::string_view word) {
  if (std::ranges::count(word, ':') >= 3 || word.contains("::")) return true;
  const auto dots = std::ranges::count(word, '.');
  if (dots < 2 || std::ranges::count_if(word, is_digit) < 3) return false;
  const auto is_long = [](std::string_view part) { return part.size() > 3; };
  return dots > 2 || (is_digit(word.front()) && std::ranges::none_of(split_any(word, "./"), is_long));
}

}  // namespace rlbpf
