#pragma once

#include <absl/functional/function_ref.h>

#include <string_view>

#include "limiter/keys.hpp"

// The keys that come from a request's path. Each has a value for each way of splitting that path into
// segments.
namespace rlbpf {

using VisitKeyText = absl::FunctionRef<void(std::string_view)>;

void for_each_path_key(const KeySource& source, VisitKeyText visit);
// The segment that ":name" stands for in the route's pattern.
void for_each_path_parameter(const KeySource& source, std::string_view name, VisitKeyText visit);

}  // namespace rlbpf
