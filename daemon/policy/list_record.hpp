#pragma once

#include <cstdint>
#include <span>
#include <string_view>

#include "policy/list_builder.hpp"

// An entry that is spread over named fields: a row below a header, or a JSON object.
namespace rlbpf {

enum class ListRole : std::uint8_t {
  note,
  address,
  address_or_length,  // "prefix" and "subnet" are used for both
  length,             // or a mask
  first,
  last,
  verdict,
  enabled,
  disabled,
  expiry
};

struct ListField {
  ListRole role = ListRole::note;
  std::string_view value;
};

ListRole list_role_of(std::string_view name);
constexpr bool holds_addresses(ListRole role) {
  return role == ListRole::address || role == ListRole::address_or_length || role == ListRole::first;
}
// Empty, or a database's null.
bool is_blank_cell(std::string_view value);
// False if the record is switched off, or has a verdict against the list, which is an error.
bool is_record_in_force(std::span<const ListField> fields, ListBuilder& list);
void add_list_record(std::span<const ListField> fields, ListBuilder& list);

}  // namespace rlbpf
