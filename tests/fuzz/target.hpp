#pragma once

#include <cstdint>
#include <cstdlib>
#include <string_view>

namespace rlbpf {

// Each target defines it.
void fuzz(std::string_view input);

inline void require(bool holds) {
  if (!holds) std::abort();
}

}  // namespace rlbpf

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* bytes, std::size_t size) {
  rlbpf::fuzz({reinterpret_cast<const char*>(bytes), size});
  return 0;
}
