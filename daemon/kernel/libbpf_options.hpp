#pragma once

#include <cstring>

namespace rlbpf {

// One of libbpf's option structs. libbpf refuses one whose padding is not zero, which braces do not promise.
template <typename Struct>
struct LibbpfOptions : Struct {
  LibbpfOptions() {
    std::memset(static_cast<void*>(this), 0, sizeof(Struct));
    this->sz = sizeof(Struct);
  }
  LibbpfOptions(const LibbpfOptions&) = delete;
  LibbpfOptions& operator=(const LibbpfOptions&) = delete;
};

}  // namespace rlbpf
