#pragma once

#include <string>
#include <vector>

#include "limiter/request.hpp"

namespace rlbpf {

constexpr std::size_t kMostOverrides = 3;

// The other methods that a request asks to be taken for, by a header or by `_method` in its query or in as
// much of its form as has been read. In capitals, and at most one beyond kMostOverrides.
std::vector<std::string> overriding_methods(const Request& request);

enum class FormMethod {
  known,   // overriding_methods has it, if there is one
  unread,  // the body may name one
  hidden,  // by padding or an unknown coding, so it could be any
};
FormMethod form_method_of(const Request& request);

}  // namespace rlbpf
