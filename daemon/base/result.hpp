#pragma once

#include <fmt/format.h>

#include <cerrno>
#include <expected>
#include <string>
#include <system_error>
#include <utility>

namespace rlbpf {

// A value, or a message for the operator that says what failed and why.
template <typename T = void>
using Result = std::expected<T, std::string>;
using Failure = std::unexpected<std::string>;

template <typename... Args>
Failure fail(fmt::format_string<Args...> format, Args&&... args) {
  return Failure(fmt::format(format, std::forward<Args>(args)...));
}

inline std::string describe_errno(int code = errno) { return std::generic_category().message(code); }

}  // namespace rlbpf

// Passes a failed Result up to the caller.
#define RLBPF_CHECK(expression)                                                                \
  do {                                                                                         \
    if (const auto& checked = (expression); !checked) return std::unexpected(checked.error()); \
  } while (false)
