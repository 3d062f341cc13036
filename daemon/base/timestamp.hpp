#pragma once

#include <optional>
#include <string_view>

#include "base/clock.hpp"

// Readers of wall-clock times. A time past the year 2261 reads as the latest that there is.
namespace rlbpf {

// "2026-01-31T12:00:00.5+01:00" and PostgreSQL's looser forms, a date alone, or Unix seconds or milliseconds.
// With no zone it is UTC.
std::optional<Nanos> parse_timestamp(std::string_view text);
// "31/Jan/2026:12:00:00 +0100"
std::optional<Nanos> parse_log_time(std::string_view text);

}  // namespace rlbpf
