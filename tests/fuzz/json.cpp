#include <string>

#include "base/encoding.hpp"
#include "fuzz/target.hpp"
#include "limiter/json_fields.hpp"
#include "policy/key_spelling.hpp"

void rlbpf::fuzz(std::string_view input) {
  const Header type{"Content-Type", "application/json"};
  bool is_found = false;
  const auto read = [&](std::string_view body) {
    is_found = false;
    return for_each_json_field(
        {.headers = {&type, 1}, .body = {RequestBody::State::whole, body}}, "user.name",
        [&](const FieldValue& field) { is_found |= folded_name(field.text) == "alice"; });
  };
  read(input);
  require(is_utf8(folded_name(input)));

  // Nothing that follows a field may hide it.
  read(R"({"user": {"name": "alice")" + std::string(input));
  require(is_found);
}
