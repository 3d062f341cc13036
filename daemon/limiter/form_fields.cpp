#include "limiter/form_fields.hpp"

#include <algorithm>

#include "limiter/multipart.hpp"

namespace rlbpf {
namespace {

bool names_multipart(const Header& header) {
  return header.is("Content-Type") && lowered(header.value).contains("multipart/");
}

bool names_form(const Header& header) {
  return names_multipart(header) ||
         (header.is("Content-Type") && lowered(header.value).contains("application/x-www-form-urlencoded"));
}

FormReading read_form(const Request& request, std::string_view content, std::string_view name,
                      VisitField visit) {
  if (const auto type = std::ranges::find_if(request.headers, names_multipart);
      type != request.headers.end()) {
    const std::optional<std::string_view> boundary = boundary_in(type->value);
    if (!boundary || request.count_of("Content-Type") > 1 || !for_each_part(content, *boundary, name, visit))
      return FormReading::unreadable;
    // No backend takes this for another kind of form, so an uploaded file is not searched.
    if (type->value.starts_with("multipart/form-data;") && type->value.contains("boundary=") &&
        content.starts_with("--"))
      return FormReading::read;
  }
  // Some decoders drop a byte-order mark.
  if (content.starts_with("\xef\xbb\xbf")) content.remove_prefix(3);
  for_each_parameter(content, name, visit);
  return FormReading::read;
}

}  // namespace

bool may_have_form(const Request& request) {
  return request.body.state != RequestBody::State::absent &&
         (request.value_of("Content-Type").empty() || std::ranges::any_of(request.headers, names_form));
}

FormReading for_each_form_field(const Request& request, std::string_view name, VisitField visit) {
  const bool is_form = may_have_form(request);
  return for_each_content(request, [&](std::string_view content, bool is_usual) {
    return read_form(request, content, name, [&](const FieldValue& field) {
      visit(is_form && is_usual ? field : field.by_other_name());
    });
  });
}

}  // namespace rlbpf
