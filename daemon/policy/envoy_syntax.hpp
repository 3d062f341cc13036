#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "policy/value.hpp"

// YAML as envoyproxy/ratelimit reads it, with Go's types. Each reader reports through its Value.
namespace rlbpf::envoy_syntax {

// Reports a field that no part of such a file has, and warns of one that belongs in another part.
void allow_fields(const Value& map, const std::vector<std::string_view>& names);
// Of a list of maps.
std::vector<Value> items(const Value& list);
// Empty if it is absent.
std::string text(const Value& value);
bool flag(const Value& value);
std::optional<std::uint32_t> count(const Value& value);

}  // namespace rlbpf::envoy_syntax
