#pragma once

#include <sys/mman.h>

#include <memory>

namespace rlbpf {

// A BPF array's memory, which the programs use at the same time. Null on failure.
template <typename T>
std::shared_ptr<T[]> map_array(int map, std::size_t entries) {
  const std::size_t size = entries * sizeof(T);
  void* const memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED, map, 0);
  if (memory == MAP_FAILED) return nullptr;
  return {static_cast<T*>(memory), [size](T* start) { munmap(start, size); }};
}

}  // namespace rlbpf
