#include <array>
#include <string>

#include "fuzz/target.hpp"
#include "limiter/form_fields.hpp"
#include "policy/key_spelling.hpp"

namespace {

// Whether the body gives alice as the user, or is refused.
bool is_charged(std::string_view type, std::string_view coding, std::string_view body) {
  using namespace rlbpf;
  const std::array<Header, 2> headers{{{"Content-Type", type}, {"Content-Encoding", coding}}};
  const Request request{.headers = headers, .body = {RequestBody::State::whole, body}};
  bool is_found = false;
  const FormReading reading = for_each_form_field(
      request, "user", [&](const FieldValue& field) { is_found |= folded_name(field.text) == "alice"; });
  return is_found || reading != FormReading::read;
}

}  // namespace

void rlbpf::fuzz(std::string_view input) {
  constexpr std::string_view kForm = "application/x-www-form-urlencoded";
  std::string_view body = input;
  const std::string_view type = take_until(body, '\n');
  is_charged(type, "", body);
  is_charged(kForm, "deflate", input);

  // Nothing that comes before a field may hide it.
  require(is_charged(kForm, "", std::string(input) + "&user=alice"));
  require(
      is_charged("multipart/form-data; boundary=b", "",
                 std::string(input) +
                     "\r\n--b\r\nContent-Disposition: form-data; name=\"user\"\r\n\r\nalice\r\n--b--\r\n"));
}
