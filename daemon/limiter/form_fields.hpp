#pragma once

#include <string_view>

#include "limiter/body_content.hpp"
#include "limiter/field_readings.hpp"
#include "limiter/request.hpp"

namespace rlbpf {

// Whether the request has a body whose Content-Type is that of a form, or is missing.
bool may_have_form(const Request& request);

// The fields of that name in a URL-encoded or multipart body, whatever its Content-Type. Of a body that is
// too large, those in its start are visited.
FormReading for_each_form_field(const Request& request, std::string_view name, VisitField visit);

}  // namespace rlbpf
