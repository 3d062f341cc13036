#include "limiter/method_readings.hpp"

#include "base/encoding.hpp"
#include "limiter/field_readings.hpp"

namespace rlbpf {
namespace {

bool overrides_method(std::string_view header) {
  return is_same_cgi_name(header, "X-HTTP-Method-Override") || is_same_cgi_name(header, "X-HTTP-Method") ||
         is_same_cgi_name(header, "X-Method-Override");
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
  if (!request.query.empty())
    for_each_parameter(request.query, "_method", [&](const FieldValue& field) { add(field.text); });
  return methods;
}

}  // namespace rlbpf
