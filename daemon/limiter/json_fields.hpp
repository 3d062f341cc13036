#pragma once

#include <string_view>

#include "limiter/body_content.hpp"
#include "limiter/field_readings.hpp"
#include "limiter/request.hpp"

namespace rlbpf {

// The strings, numbers and booleans at `path` in a JSON body, whatever its Content-Type. The path is written
// "user.name" or "user[name]". Each item of a list counts, and so does each member of a repeated name.
FormReading for_each_json_field(const Request& request, std::string_view path, VisitField visit);

}  // namespace rlbpf
