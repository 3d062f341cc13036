#include "proxy/http1_parser.hpp"

#include <gtest/gtest.h>

#include <string>

namespace rlbpf {
namespace {

// Versions of Beast differ in when they report trailers, and in what they count against the limit.
class ChunkedRequest : public testing::Test {
 protected:
  static constexpr std::size_t kMostHeadBytes = 100;

  void SetUp() override {
    input_ << "POST / HTTP/1.1\r\nHost: example.com\r\nTransfer-Encoding: chunked\r\n\r\n";
    RequestHead head;
    ASSERT_EQ(parser_.read_request(input_, head), Http1Parser::Progress::done);
  }

  // Overwrites what the parser has consumed, as a connection's next read may.
  BodyPiece::State receive(std::string_view bytes) {
    const std::string unread(input_.view());
    input_.clear();
    input_ << unread << bytes;
    return parser_.read_body(input_).state;
  }

  std::string trailers() const {
    std::string text;
    for (const auto& [name, value] : parser_.trailers())
      text.append(name).append("=").append(value).append(";");
    return text;
  }

 private:
  Buffer input_;
  Http1Parser parser_{kMostHeadBytes};
};

TEST_F(ChunkedRequest, KeepsTrailersThatArriveInSeveralReads) {
  EXPECT_EQ(receive("0\r\nFirst: one\r\nSec"), BodyPiece::State::blocked);
  EXPECT_EQ(receive("ond: two\r\nThird: three\r\n\r\n"), BodyPiece::State::ended);
  EXPECT_EQ(trailers(), "First=one;Second=two;Third=three;");
}

TEST_F(ChunkedRequest, TrailersMayBeAsLargeAsAHead) {
  const std::string value(80, 'x');
  EXPECT_EQ(receive("0\r\nLong: " + value + "\r\n\r\n"), BodyPiece::State::ended);
  EXPECT_EQ(trailers(), "Long=" + value + ";");
}

TEST_F(ChunkedRequest, RefusesEndlessTrailers) {
  BodyPiece::State state = receive("0\r\n");
  for (int line = 0; line < 20 && state == BodyPiece::State::blocked; ++line)
    state = receive("Name: value\r\n");
  EXPECT_EQ(state, BodyPiece::State::malformed);
}

}  // namespace
}  // namespace rlbpf
