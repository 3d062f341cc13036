#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "base/descriptor.hpp"
#include "base/result.hpp"

namespace rlbpf {

class Decompressor;

// The bytes of one log. Compression is known by its first bytes, and streams may follow one another.
class LogInput {
 public:
  explicit LogInput(Descriptor file);
  ~LogInput();

  // Appends at most `most` bytes. False once nothing more will come.
  Result<bool> read(std::string& out, std::size_t most);
  // Why the bytes ended early, if they did.
  const std::string& damage() const { return damage_; }
  std::uint64_t stored_bytes_read() const { return stored_bytes_read_; }

 private:
  Result<> refill(std::size_t least);
  Result<> begin_stream();

  Descriptor file_;
  std::string buffer_;
  std::string_view unread_;
  std::unique_ptr<Decompressor> stream_;
  std::string_view compression_;
  std::string damage_;
  std::uint64_t stored_bytes_read_ = 0;
  bool at_end_ = false;
};

}  // namespace rlbpf
