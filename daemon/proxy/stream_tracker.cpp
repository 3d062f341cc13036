#include "proxy/stream_tracker.hpp"

#include <nghttp2/nghttp2.h>

#include <algorithm>

namespace rlbpf {

StreamTracker::Scan StreamTracker::scan(std::string_view bytes) {
  for (std::size_t at = 0;;) {
    const std::size_t skipped = std::min(to_skip_, bytes.size() - at);
    to_skip_ -= skipped;
    const std::size_t frame_at = at += skipped;
    const std::size_t copied = std::min(header_.size() - header_size_, bytes.size() - at);
    std::copy_n(bytes.begin() + at, copied, header_.begin() + header_size_);
    at += copied;
    header_size_ += copied;
    if (header_size_ < header_.size()) return {bytes.size()};
    header_size_ = 0;
    if (const std::uint32_t error = take_frame()) return {frame_at, error};
  }
}

std::uint32_t StreamTracker::take_frame() {
  constexpr std::size_t kMostGaps = 32;
  to_skip_ = header_[0] << 16 | header_[1] << 8 | header_[2];
  const std::uint8_t type = header_[3];
  const bool ends = (header_[4] & NGHTTP2_FLAG_END_STREAM) != 0;
  const std::uint32_t stream = (header_[5] & 0x7f) << 24 | header_[6] << 16 | header_[7] << 8 | header_[8];
  if (type == NGHTTP2_RST_STREAM) unfinished_.erase(stream);
  // nghttp2 has the right errors for even and idle streams.
  if ((type != NGHTTP2_DATA && type != NGHTTP2_HEADERS) || stream % 2 == 0) return 0;
  if (stream > last_opened_) {
    if (type == NGHTTP2_HEADERS && stream > last_opened_ + 2) gaps_.emplace_back(last_opened_, stream);
    if (gaps_.size() > kMostGaps) gaps_.erase(gaps_.begin());
    if (type == NGHTTP2_HEADERS) last_opened_ = stream;
    if (type == NGHTTP2_HEADERS && !ends) open(stream);
    return 0;
  }
  if (ends ? unfinished_.erase(stream) > 0 : unfinished_.contains(stream)) return 0;
  if (stream <= forgotten_) return 0;
  const bool was_passed_over =
      std::ranges::any_of(gaps_, [&](auto gap) { return gap.first < stream && stream < gap.second; });
  return type == NGHTTP2_HEADERS && was_passed_over ? NGHTTP2_PROTOCOL_ERROR : NGHTTP2_STREAM_CLOSED;
}

// A client need never finish a stream that we have reset.
void StreamTracker::open(std::uint32_t stream) {
  constexpr std::size_t kMostRemembered = 1024;
  unfinished_.insert(stream);
  if (unfinished_.size() > kMostRemembered) forgotten_ = unfinished_.extract(unfinished_.begin()).value();
}

}  // namespace rlbpf
