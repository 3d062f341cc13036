#pragma once

#include <absl/functional/function_ref.h>

#include <string_view>

#include "limiter/request.hpp"

namespace rlbpf {

constexpr std::size_t kMostInflatedBytes = 256 << 10;

// How the search of a body for a field went.
enum class FormReading {
  read,        // also where there is no body
  unread,      // the caller must read the body and ask again
  too_large,   // the field may be in what was not read
  unreadable,  // a backend may find a field that we cannot
};

// `is_usual` is false for the compressed bytes themselves, which a backend that ignores Content-Encoding
// reads.
using ReadContent = absl::FunctionRef<FormReading(std::string_view content, bool is_usual)>;
// Calls `read` with each content that a backend may take the body for. Of a large body, that is its start.
FormReading for_each_content(const Request& request, ReadContent read);

// UTF-8, ASCII or Latin-1, which is how folded_name() reads bytes.
bool is_plain_charset(std::string_view name);
// Whether each "charset=" in `headers` names such a charset, or else UTF-16 or UTF-32 if that is allowed.
bool has_known_charsets(std::string_view headers, bool allows_wide);

}  // namespace rlbpf
