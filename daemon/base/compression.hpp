#pragma once

#include <cstddef>
#include <string_view>

namespace rlbpf {

// As many first bytes as `compression_of` looks at.
inline constexpr std::size_t kCompressionMagicBytes = 10;

// What a file's first bytes say that it is: gzip, bzip2, xz, zstd, lz4 or zip. Empty for any other.
std::string_view compression_of(std::string_view start);

}  // namespace rlbpf
