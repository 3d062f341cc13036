#include "fleet/redis_link.hpp"

#include <algorithm>
#include <array>

#include "base/text.hpp"
#include "net/sockets.hpp"

namespace rlbpf {
namespace {

using Io = Stream::Io;

constexpr Nanos kRetryPeriod = 250 * kMillisecond;
constexpr Nanos kHeartbeat = 500 * kMillisecond;
// Under the kernel's first retransmission of a SYN, so that a path which heals is found at once.
constexpr Nanos kGreetingTime = 900 * kMillisecond;
constexpr Nanos kLeastPatience = 250 * kMillisecond;
constexpr std::string_view kProbe =
    "redis.call('SET', KEYS[1], 1, 'PX', 1000) redis.call('DEL', KEYS[1]) return redis.call('TIME')";

// Of the server as a whole, not of one call. Redis 6 wraps what a script met in words of its own.
bool is_outage(std::string_view error) {
  constexpr std::array<std::string_view, 9> kCodes{"READONLY ",    "OOM ",        "LOADING ",
                                                   "MISCONF ",     "MASTERDOWN ", "NOREPLICAS ",
                                                   "CLUSTERDOWN ", "BUSY ",       "NOAUTH "};
  return std::ranges::any_of(kCodes, [&](std::string_view code) { return error.contains(code); });
}

}  // namespace

std::optional<std::int64_t> integer_of(const redisReply& reply) {
  constexpr double kLargest = 9e15;
  if (reply.type == REDIS_REPLY_INTEGER) return reply.integer;
  const auto number = reply.type == REDIS_REPLY_ERROR ? std::nullopt : parse_number<double>(text_of(reply));
  return number && std::abs(*number) < kLargest ? std::optional(static_cast<std::int64_t>(*number))
                                                : std::nullopt;
}

RedisLink::RedisLink(RedisContext& context, RedisNode node, RedisLogin login, std::string probe_key)
    : Task(context.loop),
      context_(context),
      node_(std::move(node)),
      login_(std::move(login)),
      probe_key_(std::move(probe_key)) {
  if (node_.port != 0) context_.resolver.want_also("redis", node_.host);
  connect();
}

RedisLink::~RedisLink() {
  state_ = State::waiting;
  for (const Call& call : std::exchange(calls_, {})) call.callback(nullptr);
}

void RedisLink::connect() {
  state_since_ = loop().now().steady;
  Result<Descriptor> socket = fail("its name does not resolve");
  if (node_.port == 0) {
    socket = start_connecting(node_.host);
  } else if (const auto addresses = context_.resolver.addresses_of(node_.host); !addresses.empty()) {
    socket = start_connecting(Endpoint{addresses[attempts_++ % addresses.size()], node_.port});
  }
  if (!socket || !stream_.open(std::move(*socket), true)) {
    failure_ = socket ? stream_.failure() : socket.error();
    return;
  }
  if (context_.tls) stream_.start_tls(context_.tls->session_for(node_.host));
  reader_.reset(redisReaderCreate());
  state_ = State::greeting;
  greet();
}

void RedisLink::greet() {
  const auto expect_success = [this](std::string_view step) {
    return [this, step](const redisReply* reply) {
      if (reply == nullptr || reply->type != REDIS_REPLY_ERROR) return;
      // An error may quote the command's arguments.
      trip(step == "AUTH" ? "it refused the user or password"
                          : fmt::format("{}: {}", step, printable(text_of(*reply))));
    };
  };
  if (!login_.user.empty()) {
    enqueue({"AUTH", login_.user, login_.password}, expect_success("AUTH"));
  } else if (!login_.password.empty()) {
    enqueue({"AUTH", login_.password}, expect_success("AUTH"));
  }
  if (login_.database != 0) enqueue({"SELECT", std::to_string(login_.database)}, expect_success("SELECT"));
  // The second is sent on a connection that stands, so its time is that of a call.
  enqueue({"PING"}, [this](const redisReply* reply) {
    if (reply != nullptr)
      ask_time(probe_key_.empty() ? RedisCommand{"PING"}
                                  : RedisCommand{"EVAL", std::string(kProbe), "1", probe_key_});
  });
}

void RedisLink::ask_time(const RedisCommand& command) {
  enqueue(command, [this, sent = steady_now()](const redisReply* reply) {
    if (reply == nullptr) return;
    if (reply->type == REDIS_REPLY_ERROR && !ready()) return trip(printable(text_of(*reply)));
    if (is_array(reply, 2)) {
      const auto part = [&](int index) {
        return parse_number<Nanos>(text_of(*reply->element[index])).value_or(0);
      };
      note_time(part(0) * kSecond + part(1) * kMicrosecond, sent);
    }
    if (ready()) return;
    if (steady_now() - sent > context_.timeout && !probe_key_.empty())
      return trip("it answers more slowly than --redis-timeout");
    state_ = State::ready;
    --attempts_;
    failure_.clear();
    context_.on_change();
  });
}

void RedisLink::note_time(Nanos server_time, Nanos sent) {
  if (steady_now() - sent <= context_.timeout) clock_offset_ = server_time - sent;
}

void RedisLink::send(const RedisCommand& command, RedisCallback callback) {
  if (usable()) {
    enqueue(command, std::move(callback));
  } else {
    callback(nullptr);
  }
}

void RedisLink::enqueue(const RedisCommand& command, RedisCallback callback) {
  (output_ << "*").append_number(command.size()) << "\r\n";
  for (const std::string& word : command)
    (output_ << "$").append_number(word.size()) << "\r\n" << word << "\r\n";
  last_sent_ = loop().now().steady;
  calls_.push_back({last_sent_, std::move(callback)});
  wake();
}

void RedisLink::run() {
  if (state_ == State::waiting) return;
  const Io made = stream_.establish();
  if (made == Io::blocked) return;
  if (made != Io::done) return trip(stream_.failure());
  read_replies();
  if (state_ != State::waiting && stream_.write(output_) == Io::failed) trip(stream_.failure());
}

void RedisLink::read_replies() {
  Buffer input;
  while (state_ != State::waiting) {
    const Io result = stream_.read(input);
    if (result == Io::blocked) return;
    if (result != Io::done) return trip(stream_.failure());
    redisReaderFeed(reader_.get(), input.view().data(), input.size());
    input.clear();
    while (state_ != State::waiting) {
      void* parsed = nullptr;
      if (redisReaderGetReply(reader_.get(), &parsed) != REDIS_OK)
        return trip("what answers there is not Redis, or wants TLS");
      if (parsed == nullptr) break;
      const std::unique_ptr<void, void (*)(void*)> owned(parsed, freeReplyObject);
      handle(*static_cast<const redisReply*>(parsed));
    }
  }
}

void RedisLink::handle(const redisReply& reply) {
  if (calls_.empty() || (reply.type == REDIS_REPLY_ERROR && is_outage(text_of(reply))))
    return trip(printable(text_of(reply)));
  const Call call = std::move(calls_.front());
  calls_.pop_front();
  if (loop().now().steady - call.sent <= context_.timeout) {
    slow_since_.reset();
  } else if (!slow_since_) {
    slow_since_ = loop().now().steady - context_.timeout;
  }
  call.callback(&reply);
}

void RedisLink::tend() {
  const Nanos now = loop().now().steady;
  const Nanos patience = std::max(kLeastPatience, 3 * context_.timeout);
  switch (state_) {
    case State::waiting:
      if (now - state_since_ >= kRetryPeriod) connect();
      break;
    case State::greeting:
      if (now - state_since_ >= std::max(kGreetingTime, patience)) trip("timed out connecting");
      break;
    case State::ready:
      // Counted from when it is first seen, so that a pause of this process is not blamed on the server.
      if (!slow_since_ && !calls_.empty() && now - calls_.front().sent > context_.timeout)
        slow_since_ = now - context_.timeout;
      if (slow_since_ && now - *slow_since_ > patience)
        return trip("it does not answer within --redis-timeout");
      if (calls_.empty() && (slow_since_ || now - last_sent_ >= kHeartbeat)) ask_time({"PING"});
      break;
  }
}

void RedisLink::trip(std::string why) {
  stream_.close();
  output_.clear();
  state_ = State::waiting;
  state_since_ = loop().now().steady;
  slow_since_.reset();
  failure_ = std::move(why);
  context_.on_change();
  for (const Call& call : std::exchange(calls_, {})) call.callback(nullptr);
}

}  // namespace rlbpf
