#include "net/buffer.hpp"

#include <algorithm>
#include <charconv>
#include <memory>
#include <vector>

namespace rlbpf {
namespace {

constexpr std::size_t kMostPooled = 256;

thread_local std::vector<std::unique_ptr<char[]>> pool;

char* take_block(std::size_t size) {
  if (size != Buffer::kBlockSize || pool.empty()) return new char[size];
  char* block = pool.back().release();
  pool.pop_back();
  return block;
}

}  // namespace

void Buffer::clear() {
  if (data_ == nullptr) return;
  std::unique_ptr<char[]> block(data_);
  if (capacity_ == kBlockSize && pool.size() < kMostPooled) pool.push_back(std::move(block));
  data_ = nullptr;
  begin_ = end_ = capacity_ = 0;
}

void Buffer::make_room(std::size_t least) {
  const std::size_t held = size();
  if (held + least <= capacity_) {
    std::memmove(data_, data_ + begin_, held);
  } else {
    const std::size_t capacity = std::max({kBlockSize, held + least, std::size_t{capacity_} * 2});
    char* larger = take_block(capacity);
    if (held > 0) std::memcpy(larger, data_ + begin_, held);
    clear();
    data_ = larger;
    capacity_ = capacity;
  }
  begin_ = 0;
  end_ = held;
}

Buffer& Buffer::append_number(std::uint64_t value, int base) {
  constexpr std::size_t kMostDigits = 20;
  char* const start = room(kMostDigits).data();
  commit(std::to_chars(start, start + kMostDigits, value, base).ptr - start);
  return *this;
}

}  // namespace rlbpf
