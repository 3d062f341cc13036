#pragma once

#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>

namespace rlbpf {

// A queue of bytes. Its memory comes from the thread's pool and goes back whenever it is empty,
// so an idle connection holds none and a busy one allocates none.
class Buffer {
 public:
  static constexpr std::size_t kBlockSize = 64 << 10;

  Buffer() = default;
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { clear(); }

  bool empty() const { return begin_ == end_; }
  std::size_t size() const { return end_ - begin_; }
  std::string_view view() const { return {data_ + begin_, size()}; }

  // Room for at least `least` more bytes. It may move what is held.
  std::span<char> room(std::size_t least) {
    if (capacity_ - end_ < least) make_room(least);
    return {data_ + end_, capacity_ - end_};
  }
  void commit(std::size_t count) { end_ += count; }
  // Views of the consumed bytes last until the next room() or trim().
  void consume(std::size_t count) { begin_ += count; }
  void trim() {
    if (empty()) clear();
  }
  void clear();

  Buffer& operator<<(std::string_view bytes) {
    if (bytes.empty()) return *this;
    std::memcpy(room(bytes.size()).data(), bytes.data(), bytes.size());
    commit(bytes.size());
    return *this;
  }
  Buffer& append_number(std::uint64_t value, int base = 10);

 private:
  void make_room(std::size_t least);

  char* data_ = nullptr;
  std::uint32_t begin_ = 0;
  std::uint32_t end_ = 0;
  std::uint32_t capacity_ = 0;
};

}  // namespace rlbpf
