#include "net/stream.hpp"

#include <gtest/gtest.h>
#include <sys/socket.h>

#include "net/deadline.hpp"
#include "support/idle_task.hpp"

namespace rlbpf::test {
namespace {

using Io = Stream::Io;

class StreamTest : public testing::Test {
 protected:
  StreamTest() {
    std::array<int, 2> ends{};
    socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data());
    near.open(Descriptor(ends[0]), false);
    far.open(Descriptor(ends[1]), false);
  }

  EventLoop loop;
  IdleTask owner{loop};
  Stream near{owner}, far{owner};
  Buffer out, in;
};

TEST_F(StreamTest, TheLastBytesComeBeforeTheEnd) {
  EXPECT_EQ(far.read(in), Io::blocked);
  EXPECT_EQ(near.write_last(out << "bye"), Io::done);
  run_once(loop);
  EXPECT_TRUE(far.peer_closed());
  EXPECT_EQ(far.read(in), Io::done);
  EXPECT_EQ(in.view(), "bye");
  EXPECT_EQ(far.read(in), Io::ended);
}

TEST_F(StreamTest, AFullSocketKeepsTheRestInOrder) {
  std::string sent;
  for (int i = 0; sent.size() < 4 << 20; ++i) sent += std::to_string(i);
  std::string_view more = std::string_view(sent).substr(10);
  ASSERT_EQ(near.write(out << sent.substr(0, 10), more), Io::blocked);
  loop.every(kMillisecond, [&] {
    near.write(out, more);
    while (far.read(in) == Io::done) {
    }
    if (in.size() == sent.size()) loop.stop();
  });
  loop.run();
  EXPECT_TRUE(in.view() == sent);
  EXPECT_EQ(near.bytes_taken(), std::ssize(sent));
}

TEST_F(StreamTest, WritingToAClosedPeerFails) {
  far.close();
  EXPECT_EQ(near.write(out << "a"), Io::failed);
  EXPECT_EQ(near.failure(), "Broken pipe");
}

TEST(Buffer, KeepsWhatIsUnconsumedAsItGrows) {
  Buffer buffer;
  buffer << std::string(Buffer::kBlockSize - 2, 'a') << "bc";
  buffer.consume(Buffer::kBlockSize - 2);
  buffer.append_number(255, 16) << std::string(Buffer::kBlockSize, 'd');
  EXPECT_EQ(buffer.view().substr(0, 5), "bcffd");
  EXPECT_EQ(buffer.size(), Buffer::kBlockSize + 4);
}

TEST(Deadline, WakesItsTaskOnceItsTimeIsUp) {
  EventLoop loop;
  IdleTask kept(loop), cleared(loop);
  DeadlineQueue queue(kSecond);
  Deadline first(cleared), second(kept);
  first.restart(queue);
  second.restart(queue);
  EXPECT_EQ(queue.oldest(), &cleared);
  first.clear();
  queue.expire(loop.now().steady + kSecond - 1);
  EXPECT_FALSE(second.expired());
  queue.expire(loop.now().steady + kSecond);
  second.keep(queue);
  EXPECT_TRUE(second.expired());
  run_once(loop);
  EXPECT_EQ(std::pair(kept.runs, cleared.runs), std::pair(1, 0));
}

}  // namespace
}  // namespace rlbpf::test
