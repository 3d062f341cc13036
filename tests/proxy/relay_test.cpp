// Retries and time limits, between a client and backends that the test plays without sockets.
#include "proxy/relay.hpp"

#include <gtest/gtest.h>

#include <deque>
#include <set>

#include "support/idle_task.hpp"

namespace rlbpf::test {
namespace {

using Kind = ResponsePiece::Kind;

struct FakeClient final : Downstream {
  BodyPiece read_body() override {
    piece = std::exchange(unread, {});
    return piece.empty() ? BodyPiece{has_sent_all ? BodyPiece::State::ended : BodyPiece::State::blocked}
                         : BodyPiece{BodyPiece::State::data, piece};
  }
  std::span<const Header> trailers() const override { return {}; }
  void send_head(const ResponseHead& head) override { received += std::to_string(head.status); }
  bool has_room() const override { return true; }
  bool has_hung_up() const override { return false; }
  void send_body(std::string_view bytes) override { received += bytes; }
  void finish(std::span<const Header>) override { received += "."; }
  void abort() override { received += "!"; }

  std::string unread, piece, received;
  bool has_sent_all = false;
};

struct FakeUpstream final : Upstream {
  void prepare(const RequestHead&, const Hop&) override {}
  void send_body(std::string_view bytes) override { body += bytes; }
  void finish(std::span<const Header>) override {}
  std::size_t backlog() const override { return 0; }
  Link connect(Backend& backend, bool) override {
    ports.push_back(backend.url().port);
    return unreachable.contains(ports.back()) ? Link::failed : Link::made;
  }
  bool flush() override { return false; }
  ResponsePiece receive(ResponseHead& head) override {
    if (script.empty()) return {};
    head = {.status = 200};
    const Kind kind = script.front();
    script.pop_front();
    return {kind, "x"};
  }
  std::span<const Header> trailers() override { return {}; }
  std::string failure() const override { return "the test says so"; }
  bool rewind() override { return can_replay; }
  bool hang_up() override { return true; }
  void reset() override {}

  std::deque<Kind> script;
  std::set<int> unreachable;
  std::vector<int> ports;
  std::string body;
  bool can_replay = true;
};

struct FakeWorker final : WorkerContext {
  using WorkerContext::WorkerContext;
  bool free_descriptor() override { return false; }
};

class RelayTest : public testing::Test {
 protected:
  void begin(RequestHead head = {}) {
    relay.reset();
    client = {};
    upstream.ports.clear();
    relay.begin(head, upstream, backends);
  }
  // The status with which the relay ends, or 0 if it waits.
  int advance() {
    std::optional<Relay::End> end;
    for (int turn = 0; turn < 8 && !end; ++turn) end = relay.advance(client, {});
    return end ? end->status : 0;
  }
  void pass(Nanos time) { worker.deadlines().expire(worker.loop().now().steady + time); }

  ProxyBounds bounds;
  TlsClient tls;
  FakeWorker worker{bounds, tls};
  IdleTask owner{worker.loop()};
  BackendGroup::Known known;
  BackendGroup backends{
      {{.host = "a", .port = 1}, {.host = "a", .port = 2}}, {{"a", {Address::from_v4(1)}}}, known};
  FakeClient client;
  FakeUpstream upstream;
  Relay relay{worker, owner};
};

TEST_F(RelayTest, AnUnreachableBackendCostsNoRequestAndIsThenSkipped) {
  upstream.unreachable = {1};
  for (const std::vector<int>& tried : {std::vector{1, 2}, std::vector{2}}) {
    begin();
    upstream.script = {Kind::head, Kind::data, Kind::ended};
    EXPECT_EQ(advance(), 200);
    EXPECT_EQ(client.received, "200x.");
    EXPECT_EQ(upstream.ports, tried);
  }
}

TEST_F(RelayTest, ADroppedRequestSidelinesNoBackend) {
  for (const int port : {1, 2, 1, 2}) {
    begin();
    upstream.script = {Kind::closed};
    EXPECT_EQ(advance(), 502);
    EXPECT_EQ(upstream.ports, std::vector{port});
  }
}

TEST_F(RelayTest, RetriesAreBoundedAndNeedTheWholeRequest) {
  const std::tuple<Kind, bool, std::size_t> cases[]{
      {Kind::stale, true, 2}, {Kind::refused, true, 4}, {Kind::stale, false, 1}};
  for (const auto& [kind, can_replay, attempts] : cases) {
    begin();
    upstream.script.assign(9, kind);
    upstream.can_replay = can_replay;
    EXPECT_EQ(advance(), 502);
    EXPECT_EQ(upstream.ports.size(), attempts);
  }
}

TEST_F(RelayTest, AResponseThatBreaksOffIsAborted) {
  begin();
  upstream.script = {Kind::head, Kind::data, Kind::closed};
  EXPECT_EQ(advance(), 200);
  EXPECT_EQ(client.received, "200x!");
}

TEST_F(RelayTest, ASmallBodyIsTakenWholeUnlessTheWorkerHoldsTooMuch) {
  for (const std::size_t held : {std::size_t{0}, ProxyBounds::kMostBufferedBytes}) {
    begin({.has_body = true, .length = 2});
    worker.buffered_body_bytes = held;
    client.unread = "a";
    advance();
    EXPECT_EQ(upstream.ports.size(), held == 0 ? 0U : 1U);
    client.unread = "b";
    client.has_sent_all = true;
    advance();
    EXPECT_EQ(upstream.ports.size(), 1U);
    relay.reset();
    EXPECT_EQ(worker.buffered_body_bytes, held);
  }
}

TEST_F(RelayTest, OnlyEnoughBytesPutOffTheBodysTimeLimit) {
  for (const std::uint64_t length : {100'000, 100'000'000}) {
    begin({.has_body = true, .length = length});
    advance();
    pass(bounds.body_time);
    client.unread.assign(bounds.least_progress(), 'a');
    EXPECT_EQ(advance(), 0);
    pass(bounds.body_time);
    client.unread.assign(bounds.least_progress() - 1, 'a');
    EXPECT_EQ(advance(), 408);
  }
}

TEST_F(RelayTest, AfterAHangUpTheBackendIsAwaitedUntilItAnswersClosesOrTimesOut) {
  for (const Kind kind : {Kind::head, Kind::closed, Kind::blocked}) {
    begin();
    EXPECT_FALSE(relay.hang_up());
    advance();
    ASSERT_TRUE(relay.hang_up());
    EXPECT_FALSE(relay.is_backend_done());
    upstream.script = {kind};
    if (kind == Kind::blocked) pass(bounds.upstream_time);
    EXPECT_TRUE(relay.is_backend_done());
  }
}

}  // namespace
}  // namespace rlbpf::test
