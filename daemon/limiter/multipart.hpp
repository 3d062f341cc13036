#pragma once

#include <optional>
#include <string_view>

#include "limiter/field_readings.hpp"

// Parsers of multipart bodies differ widely. This one finds what any of them finds, and gives up on a body
// that they would part in different ways.
namespace rlbpf {

// The boundary that a Content-Type names. Nothing if there is none, or if backends may disagree on it.
std::optional<std::string_view> boundary_in(std::string_view content_type);
// False if the body is unreadable.
bool for_each_part(std::string_view body, std::string_view boundary, std::string_view name, VisitField visit);

}  // namespace rlbpf
