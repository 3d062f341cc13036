#pragma once

#include <utility>

#include "net/buffer.hpp"

namespace rlbpf {

// A queue of bytes that keeps what has been sent of them, for as long as they may have to be sent again.
class ReplayBuffer {
 public:
  Buffer& input() { return bytes_; }
  std::string_view unsent() const { return bytes_.view().substr(sent_); }

  void note_sent(std::size_t count, std::size_t most_kept) {
    sent_ += count;
    if (!is_whole_ || sent_ > most_kept) forget_sent();
  }
  void forget_sent() {
    is_whole_ = false;
    bytes_.consume(std::exchange(sent_, 0));
    bytes_.trim();
  }
  // False if the start is gone.
  bool rewind() {
    sent_ = 0;
    return is_whole_;
  }
  void clear() {
    bytes_.clear();
    sent_ = 0;
    is_whole_ = true;
  }

 private:
  Buffer bytes_;
  std::size_t sent_ = 0;
  bool is_whole_ = true;
};

}  // namespace rlbpf
