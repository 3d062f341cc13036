#pragma once

#include <absl/container/btree_set.h>

#include <array>
#include <cstdint>
#include <string_view>
#include <vector>

namespace rlbpf {

// Follows the frames that an HTTP/2 client sends, to find those on a stream that it has ended or never opened
// (RFC 9113, 5.1). nghttp2 ignores them, as it cannot tell them from frames that crossed its own reset.
class StreamTracker {
 public:
  struct Scan {
    std::size_t valid_bytes = 0;
    std::uint32_t error = 0;  // the HTTP/2 error code that the frame after them earns, if any
  };

  // Give it all that the client sends, in order.
  Scan scan(std::string_view bytes);

 private:
  std::uint32_t take_frame();
  void open(std::uint32_t stream);

  std::size_t to_skip_ = 24;  // the preface, and then each frame's payload
  std::array<std::uint8_t, 9> header_{};
  std::size_t header_size_ = 0;
  std::uint32_t last_opened_ = 0;
  std::uint32_t forgotten_ = 0;  // nothing is known of the streams up to this one
  absl::btree_set<std::uint32_t> unfinished_;
  std::vector<std::pair<std::uint32_t, std::uint32_t>> gaps_;  // the ids between each two were passed over
};

}  // namespace rlbpf
