#include "policy/list_record.hpp"

#include <re2/re2.h>

#include <algorithm>
#include <array>

#include "base/text.hpp"

namespace rlbpf {
namespace {

bool is_one_of_words(std::string_view value, std::initializer_list<std::string_view> words) {
  return std::ranges::any_of(words, [&](std::string_view word) { return equals_ignoring_case(value, word); });
}

// A spreadsheet may write 24 as "24.0".
std::optional<int> length_in_cell(std::string_view value) {
  if (const auto length = mask_length(value)) return length;
  if (value.starts_with('/')) value.remove_prefix(1);
  if (value.ends_with(".0")) value.remove_suffix(2);
  return parse_number<std::uint8_t>(value);
}

struct RecordParts {
  std::optional<ListEntry> entry;
  std::optional<Address> last;
  std::optional<int> length;
  std::string_view unread;  // under an address's name, though "network" may as well hold a network's name
};

Result<> add_record_part(const ListField& field, RecordParts& parts) {
  if (field.role == ListRole::last) {
    parts.last = Address::parse(field.value);
    if (!parts.last && resembles_address(field.value))
      return fail("'{}' is not the last address of a range", printable(field.value));
    return {};
  }
  if (field.role == ListRole::length || field.role == ListRole::address_or_length) {
    if (const auto length = length_in_cell(field.value)) {
      if (parts.length && parts.length != length) return fail("the row has two different prefix lengths");
      parts.length = length;
      return {};
    }
    if (field.role == ListRole::length)
      return fail("'{}' is not a prefix length or a netmask", printable(field.value));
  }
  if (!holds_addresses(field.role)) return {};
  const auto entry = parse_list_entry(field.value);
  if (!entry) {
    if (resembles_address(field.value)) return Failure(entry.error());
    if (field.role != ListRole::first) parts.unread = field.value;
    return {};
  }
  if (parts.entry && (parts.entry->first != entry->first || parts.entry->last != entry->last))
    return fail("more than one column holds an address; keep only the one that is meant");
  parts.entry = *entry;
  return {};
}

Result<ListEntry> join_record_parts(const RecordParts& parts) {
  if (!parts.entry) return parse_list_entry(parts.unread);
  Result<ListEntry> entry = *parts.entry;
  if (parts.length) {
    if (*parts.length > entry->first.width())
      return fail("{} is too long a prefix for {}", *parts.length, entry->first.to_string());
    const ListEntry network = ListEntry::of(entry->first, *parts.length);
    if (network.has_host_bits) {
      return fail(
          "{} is not the start of a /{}, so it is unclear whether the address or its network is meant",
          entry->first.to_string(), *parts.length);
    }
    if (!entry->is_bare_address() && entry->last != network.last)
      return fail("the entry and the prefix length {} disagree", *parts.length);
    entry = network;
  }
  if (!parts.last) return entry;
  if (entry->is_bare_address()) return list_range(entry->first, *parts.last);
  if (entry->last != *parts.last) return fail("the prefix length and the range's last address disagree");
  return entry;
}

}  // namespace

ListRole list_role_of(std::string_view name) {
  static const std::array<std::pair<ListRole, RE2>, 9> kNames{{
      {ListRole::address_or_length, "cidr|prefix|subnet|netblock"},
      {ListRole::address,
       "(client|source|src|remote|exit)?(ip(v[46])?s?|(ip(v[46])?|address)?"
       "(addr|address|addresses|cidr(block)?s?|prefix|prefixes|net|networks?|subnets?|ranges?))"},
      {ListRole::length, "(prefix|cidr|mask|net)?(len|length|bits)|prefixsize|(net|subnet|wildcard)?mask"},
      {ListRole::first, "(ip|range)?(start|first|from|begin)(ip)?(addr|address)?"},
      {ListRole::last, "(ip|range)?(end|last|to)(ip)?(addr|address)?"},
      {ListRole::verdict, "action|verdict|policy|mode|rule|type|list|access|decision|status|state"},
      {ListRole::enabled, "(is)?(enabled|active)"},
      {ListRole::disabled, "(is)?(disabled|deleted|revoked|nomatch)"},
      {ListRole::expiry, "expir(es|y|ation)(at|on|date)?|validuntil|(revoked|deleted)at"},
  }};
  std::string plain = lowered(name);
  std::erase_if(plain, [](char c) { return !is_alphanumeric(c); });
  for (const auto& [role, pattern] : kNames) {
    if (RE2::FullMatch(plain, pattern)) return role;
  }
  return ListRole::note;
}

bool is_blank_cell(std::string_view value) { return value.empty() || value == "NULL" || value == "\\N"; }

bool is_record_in_force(std::span<const ListField> fields, ListBuilder& list) {
  for (const auto& [role, value] : fields) {
    if (role == ListRole::verdict && list.is_opposite(value)) {
      list.refuse_opposite(value);
      return false;
    }
    if (role == ListRole::expiry && !is_blank_cell(value))
      list.warn("expiry", "dates of expiry are not read: an entry applies for as long as it is in the file");
    if ((role == ListRole::enabled && is_one_of_words(value, {"false", "f", "no", "n", "0", "off"})) ||
        (role == ListRole::disabled && is_one_of_words(value, {"true", "t", "yes", "y", "1", "on"})) ||
        (role == ListRole::verdict &&
         is_one_of_words(value, {"disabled", "inactive", "expired", "revoked"}))) {
      list.warn("off", "entries that are marked as not in force, as this one is, are left out");
      return false;
    }
  }
  return true;
}

void add_list_record(std::span<const ListField> fields, ListBuilder& list) {
  RecordParts parts;
  for (const ListField& field : fields) {
    if (is_blank_cell(field.value)) continue;
    if (const auto added = add_record_part(field, parts); !added) return list.error(added.error());
  }
  if (!parts.entry && parts.last) return list.error("the range has no first address");
  const auto is_extent = [](const ListField& field) {
    return field.role == ListRole::length || field.role == ListRole::last;
  };
  if (parts.entry && parts.entry->is_bare_address() && !parts.length && !parts.last &&
      std::ranges::any_of(fields, is_extent))
    list.warn("blank", "the length or the last address is blank, so only the one address is listed");
  if ((parts.entry || !parts.unread.empty()) && is_record_in_force(fields, list))
    list.add(join_record_parts(parts));
}

}  // namespace rlbpf
