#pragma once

#include <string_view>

namespace rlbpf {

std::string_view version();

}  // namespace rlbpf
