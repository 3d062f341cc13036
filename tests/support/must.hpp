#pragma once

#include <stdexcept>
#include <type_traits>

#include "base/result.hpp"

namespace rlbpf::test {

// The value of a step that a test relies on. A failure is thrown, which fails the test with its message.
template <typename T>
T must(Result<T> result) {
  if (!result) throw std::runtime_error(result.error());
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

}  // namespace rlbpf::test
