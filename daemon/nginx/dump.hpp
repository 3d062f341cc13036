#pragma once

#include <optional>
#include <string_view>

#include "base/result.hpp"
#include "nginx/config.hpp"

namespace rlbpf::nginx {

// Reads the output of `nginx -T`. Gives nothing if the text is not such output.
std::optional<Result<Config>> read_dump(std::string_view name, std::string_view text);

}  // namespace rlbpf::nginx
