#include "fleet/redis_link.hpp"

#include <algorithm>
#include <array>

#include "base/text.hpp"
#include "fleet/redis_probe.hpp"
#include "net/sockets.hpp"

namespace rlbpf {
namespace {

using Io = Stream::Io;

constexpr Nanos kRetryPeriod = 250 * kMillisecond;
constexpr Nanos kHeartbeat = 500 * kMillisecond;
// Under the kernel's first retransmission of a SYN, so that a path which heals is found at once.
constexpr Nanos kGreetingTime = 900 * kMillisecond;
constexpr Nanos kLeastPatience = 250 * kMillisecond;
constexpr Nanos kProbePeriod = kSecond;
constexpr Nanos kLookupPeriod = 500 * kMillisecond;

// Whether an error concerns the whole server rather than one call. Redis 6 wraps an error from within a
// script in text of its own.
bool is_outage(std::string_view error) {
  constexpr std::array<std::string_view, 8> kCodes{"READONLY ",   "LOADING ",    "MISCONF ",
                                                   "MASTERDOWN ", "NOREPLICAS ", "CLUSTERDOWN The ",
                                                   "BUSY ",       "NOAUTH "};
  return std::ranges::any_of(kCodes, [&](std::string_view code) { return error.contains(code); });
}

}  // namespace

std::optional<std::int64_t> integer_of(const redisReply& reply) {
  constexpr double kLargest = 9e15;  // exact as a double, and safe to turn from microseconds into Nanos
  std::optional<double> number;
  if (reply.type == REDIS_REPLY_INTEGER) {
    number = static_cast<double>(reply.integer);
  } else if (reply.type != REDIS_REPLY_ERROR) {
    number = parse_number<double>(text_of(reply));
  }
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
  // The timed test follows only once the connection is up, so that it measures a call alone.
  enqueue(probe_key_.empty() ? RedisCommand{"PING"} : RedisProbe::loading(probe_key_),
          [this](const redisReply* reply) {
            if (reply != nullptr) probe_key_.empty() ? ping() : probe();
          });
}

void RedisLink::ping() {
  enqueue({"PING"}, [this](const redisReply* reply) {
    if (reply == nullptr || ready()) return;
    if (reply->type == REDIS_REPLY_ERROR) return trip(printable(text_of(*reply)));
    become_ready("");
  });
}

// Asks whether the server is a master: a sentinel may name a former one, and a replica may take writes. An
// ACL may deny ROLE.
void RedisLink::check_role() {
  enqueue({"ROLE"}, [this](const redisReply* reply) {
    if (reply == nullptr) return;
    may_ask_role_ = is_array(reply, 1);
    if (may_ask_role_ && text_of(*reply->element[0]) != "master")
      trip(fmt::format("the sentinels name {}, whose ROLE is not master", node_.to_string()));
  });
}

void RedisLink::probe(bool has_just_loaded) {
  next_probe_.reset();
  if (context_.kind == RedisUrl::Kind::sentinel && (may_ask_role_ || !ready())) check_role();
  const auto test =
      std::make_shared<RedisProbe>(probe_key_, is_healthy() ? std::optional(probes_++) : std::nullopt);
  const Nanos sent = steady_now();
  bool is_first = true;
  for (const RedisCommand& command : test->commands()) {
    enqueue(command, [=, this](const redisReply* reply) {
      if (reply == nullptr) return;
      if (is_first && !ready() && steady_now() - sent > context_.timeout)
        return trip("it answers more slowly than --redis-timeout");
      if (const auto time = is_first && is_array(reply, 1) ? integer_of(*reply->element[0]) : std::nullopt)
        note_time(*time * kMicrosecond, sent);
      if (test->take(*reply)) judge(*test, has_just_loaded);
    });
    is_first = false;
  }
}

void RedisLink::judge(const RedisProbe& result, bool has_just_loaded) {
  next_probe_ = loop().now().steady + kProbePeriod;
  // The slot is on the move, which says nothing of the server.
  if (probe_key_.empty() || (result.was_redirected() && context_.kind == RedisUrl::Kind::cluster))
    return become_ready("");
  if (result.was_redirected()) return trip(result.trouble() + "; a cluster needs a redis+cluster:// URL");
  if (result.is_fatal()) return trip(result.trouble());
  if (!result.lacks_script()) return become_ready(result.trouble());
  if (!has_just_loaded) {
    enqueue(RedisProbe::loading(probe_key_), [](const redisReply*) {});
    probe(true);
  } else if (!ready()) {
    trip("it does not keep scripts");
  }
}

void RedisLink::become_ready(std::string failure) {
  if (ready() && failure == failure_) return;
  if (!ready()) --attempts_;
  state_ = State::ready;
  failure_ = std::move(failure);
  if (!next_probe_) next_probe_ = 0;
  context_.on_change();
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
  if (state_ != State::waiting && stream_.write(output_) == Io::failed) lose_connection();
}

void RedisLink::read_replies() {
  Buffer input;
  while (state_ != State::waiting) {
    const Io result = stream_.read(input);
    if (result == Io::blocked) return;
    if (result != Io::done) return lose_connection();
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
  // A failover may have given the name to another server.
  if (!usable() && node_.port != 0 && now >= next_lookup_) {
    next_lookup_ = now + kLookupPeriod;
    context_.resolver.look_again(node_.host);
  }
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
      if (!probe_key_.empty() && next_probe_ && now >= *next_probe_) probe();
      if (calls_.empty() && (slow_since_ || now - last_sent_ >= kHeartbeat)) ping();
      break;
  }
}

// In TLS 1.3 a server refuses a client after the handshake, and its reset may overtake the alert that says
// why.
void RedisLink::lose_connection() {
  const bool may_be_refused = context_.tls && state_ == State::greeting;
  trip(stream_.failure() +
       (may_be_refused ? "; it may want a client certificate that it trusts (--redis-cert)" : ""));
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
