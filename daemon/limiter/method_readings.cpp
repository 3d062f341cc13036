#include "limiter/method_readings.hpp"

#include "base/encoding.hpp"
#include "limiter/field_readings.hpp"
#include "limiter/form_fields.hpp"

namespace rlbpf {
namespace {

bool overrides_method(std::string_view header) {
  return is_same_cgi_name(header, "X-HTTP-Method-Override") || is_same_cgi_name(header, "X-HTTP-Method") ||
         is_same_cgi_name(header, "X-Method-Override");
}

// Frameworks take a method from a form only in a POST.
bool posts_form(const Request& request) {
  return request.body.state != RequestBody::State::absent && equals_ignoring_case(request.method, "POST") &&
         may_have_form(request);
}

// Frameworks write `_method` before the files, so an honest upload has shown it by now.
bool is_upload(const Request& request) {
  const std::string_view type = request.value_of("Content-Type");
  return type.empty() ||
         (starts_with_ignoring_case(type, "multipart/") && request.body.bytes.contains("filename"));
}

}  // namespace

std::vector<std::string> overriding_methods(const Request& request) {
  std::vector<std::string> methods;
  const auto add = [&](std::string_view list) {
    while (!list.empty() && methods.size() <= kMostOverrides) {
      std::string method = uppered(case_folded(trim(take_until(list, ','))));
      if (is_token(method) && method != request.method && std::ranges::count(methods, method) == 0)
        methods.push_back(std::move(method));
    }
  };
  for (const Header& header : request.headers) {
    if (overrides_method(header.name)) add(header.value);
  }
  const auto add_field = [&](const FieldValue& field) { add(field.text); };
  if (!request.query.empty()) for_each_parameter(request.query, "_method", add_field);
  if (!request.body.bytes.empty() && posts_form(request)) for_each_form_field(request, "_method", add_field);
  return methods;
}

FormMethod form_method_of(const Request& request) {
  if (!posts_form(request)) return FormMethod::known;
  const FormReading reading = for_each_form_field(request, "_method", [](const FieldValue&) {});
  if (reading == FormReading::unread) return FormMethod::unread;
  const bool is_cut = request.body.state == RequestBody::State::too_large;
  return reading == FormReading::read || (is_cut && is_upload(request)) ? FormMethod::known
                                                                        : FormMethod::hidden;
}

}  // namespace rlbpf
