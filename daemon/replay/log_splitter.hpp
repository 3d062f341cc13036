#pragma once

#include <functional>

#include "replay/log_input.hpp"

namespace rlbpf {

// Cuts a log into lines of UTF-8, a chunk at a time.
class LogSplitter {
 public:
  static constexpr std::size_t kChunkBytes = 256 << 10;
  // `fault` is empty, or says why the line is missing.
  using Take = std::function<void(std::string_view line, std::string_view fault)>;

  explicit LogSplitter(Descriptor file) : input_(std::move(file)) {}

  // False after the last line.
  Result<bool> read_chunk(const Take& take);
  std::uint64_t stored_bytes_read() const { return input_.stored_bytes_read(); }

 private:
  Result<bool> read_text();

  LogInput input_;
  std::string text_;
  std::string utf16_;  // its byte-order mark, and what is not yet converted
  char line_end_ = '\n';
  bool has_begun_ = false;
  bool is_in_long_line_ = false;
};

}  // namespace rlbpf
