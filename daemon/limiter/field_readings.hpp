#pragma once

#include <absl/functional/function_ref.h>

#include <string>
#include <string_view>

#include "base/text.hpp"

// The headers, cookies and query parameters that some common backend takes for one of a given name.
namespace rlbpf {

struct FieldValue {
  enum class Reading {
    usual,
    other_name,      // only some backends give the field this name, as PHP reads "api.key" as "api_key"
    other_decoding,  // of a value that is also given in one of the two ways above
  };
  std::string_view text;  // decoded
  Reading reading = Reading::usual;

  // For a field in a place where only some backends look.
  FieldValue by_other_name() const {
    return {text, reading == Reading::usual ? Reading::other_name : reading};
  }
};
using VisitField = absl::FunctionRef<void(const FieldValue&)>;

// Whether some backend takes a field whose decoded name is `sent` for `name`.
bool is_taken_for(std::string_view sent, std::string_view name);

void for_each_parameter(std::string_view query, std::string_view name, VisitField visit);
// `line` is the value of one Cookie header.
void for_each_cookie(std::string_view line, std::string_view name, VisitField visit);

// CGI-style backends put "_" for each sign in a header's name, so "X-Key", "X_Key" and "X.Key" are one.
constexpr bool is_same_cgi_name(std::string_view left, std::string_view right) {
  if (left.size() != right.size()) return false;
  for (std::size_t i = 0; i < left.size(); ++i) {
    if (to_lower(left[i]) != to_lower(right[i]) && (is_alphanumeric(left[i]) || is_alphanumeric(right[i])))
      return false;
  }
  return true;
}

}  // namespace rlbpf
