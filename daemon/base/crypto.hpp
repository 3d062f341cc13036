#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>

namespace rlbpf {

using Sha256 = std::array<char, 32>;

Sha256 sha256(std::string_view data);
std::string sha256_hex(std::string_view data);
std::string sha1_hex(std::string_view data);
void fill_random(std::span<std::byte> out);
std::uint64_t random_u64();

}  // namespace rlbpf
