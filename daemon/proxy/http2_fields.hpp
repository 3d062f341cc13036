#pragma once

#include <nghttp2/nghttp2.h>

#include <span>
#include <string>
#include <vector>

#include "limiter/request.hpp"

// What both ends of HTTP/2 need to keep header fields and to hand them to nghttp2.
namespace rlbpf {

constexpr std::size_t kFrameHeaderBytes = 9;

// Header fields that own their text.
class FieldList {
 public:
  void add(std::string_view name, std::string_view value);
  // Valid until the next change.
  std::span<const Header> view();
  std::size_t bytes() const { return text_.size(); }
  std::size_t size() const { return sizes_.size(); }
  void clear();

 private:
  std::string text_;
  std::vector<std::pair<std::uint32_t, std::uint32_t>> sizes_;
  std::vector<Header> headers_;
};

inline std::string_view text_of(const std::uint8_t* bytes, std::size_t size) {
  return {reinterpret_cast<const char*>(bytes), size};
}

inline bool ends_stream(const nghttp2_frame* frame) {
  return (frame->hd.flags & NGHTTP2_FLAG_END_STREAM) != 0;
}

// nghttp2 copies the text, and puts names in lower case.
nghttp2_nv field_of(Header header);
// A vector to reuse, emptied by each call.
std::vector<nghttp2_nv>& scratch_fields();

// Streams are used again, and should not keep the room of one large request.
template <typename Container>
void empty_out(Container& items) {
  items.clear();
  if (items.capacity() * sizeof items.front() > 2048) items.shrink_to_fit();
}

}  // namespace rlbpf
