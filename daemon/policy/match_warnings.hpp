#pragma once

#include <string_view>

#include "policy/policy.hpp"
#include "policy/value.hpp"

// What other routers take for a wildcard or a pattern is plain text here, and so would never match. Each
// function warns at `where`, with the spelling to use.
namespace rlbpf {

void warn_of_foreign_path(const Value& where, std::string_view path, RouteMatch::PathKind kind);
void warn_of_foreign_regex(const Value& where, std::string_view regex);
void warn_of_foreign_method(const Value& where, std::string_view method);
void warn_of_foreign_host(const Value& where, std::string_view host);
// Of a claim or a parameter.
void warn_of_foreign_value(const Value& where, std::string_view value);
void warn_of_foreign_country(const Value& where, std::string_view code);

}  // namespace rlbpf
