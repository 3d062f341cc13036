#include "proxy/stream_tracker.hpp"

#include <gtest/gtest.h>
#include <nghttp2/nghttp2.h>

namespace rlbpf::test {
namespace {

std::string frame(char type, char stream, char flags = 0) {
  return {0, 0, 2, type, flags, 0, 0, 0, stream, 'a', 'b'};
}
std::string headers(char stream, bool ends = false) { return frame(NGHTTP2_HEADERS, stream, ends); }
std::string data(char stream, bool ends = false) { return frame(NGHTTP2_DATA, stream, ends); }
std::string reset(char stream) { return frame(NGHTTP2_RST_STREAM, stream); }

TEST(StreamTracker, FindsFramesOnEndedStreamsHoweverTheBytesArrive) {
  const std::pair<std::string, std::uint32_t> cases[]{
      {headers(1) + headers(5) + data(1) + headers(1, true) + data(5, true) + reset(5) +
           frame(NGHTTP2_WINDOW_UPDATE, 1),
       0},
      {headers(1, true) + data(1), NGHTTP2_STREAM_CLOSED},
      {headers(1) + data(1, true) + headers(1), NGHTTP2_STREAM_CLOSED},
      {headers(1) + reset(1) + data(1), NGHTTP2_STREAM_CLOSED},
      {headers(5) + headers(3), NGHTTP2_PROTOCOL_ERROR}};
  for (const auto& [frames, expected] : cases) {
    const std::string sent = NGHTTP2_CLIENT_MAGIC + frames;
    for (std::size_t step = 1; step <= sent.size(); ++step) {
      StreamTracker tracker;
      std::uint32_t error = 0;
      for (std::size_t at = 0; at < sent.size() && error == 0; at += step)
        error = tracker.scan(sent.substr(at, step)).error;
      ASSERT_EQ(error, expected) << "case " << &frames - &cases[0].first << " in steps of " << step;
    }
    EXPECT_EQ(StreamTracker().scan(sent).valid_bytes, sent.size() - (expected != 0 ? data(1).size() : 0));
  }
}

}  // namespace
}  // namespace rlbpf::test
