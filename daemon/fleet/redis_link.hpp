#pragma once

#include <hiredis/hiredis.h>

#include <deque>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "fleet/redis_url.hpp"
#include "net/event_loop.hpp"
#include "net/resolver.hpp"
#include "net/stream.hpp"
#include "net/tls_client.hpp"

namespace rlbpf {

using RedisCommand = std::vector<std::string>;
// Null means that no reply will come.
using RedisCallback = std::function<void(const redisReply*)>;

inline std::string_view text_of(const redisReply& reply) {
  return {reply.str, reply.str == nullptr ? 0 : reply.len};
}
// Dragonfly gives a script's numbers as text where they are not whole.
std::optional<std::int64_t> integer_of(const redisReply& reply);
inline bool says_out_of_memory(std::string_view error) { return error.contains("OOM "); }
inline bool is_array(const redisReply* reply, std::size_t least) {
  return reply != nullptr && reply->type == REDIS_REPLY_ARRAY && reply->elements >= least;
}

class RedisProbe;

// What the links to one deployment have in common.
struct RedisContext {
  EventLoop& loop;
  Resolver& resolver;
  std::optional<TlsClient> tls;
  Nanos timeout = 0;
  RedisUrl::Kind kind = RedisUrl::Kind::single;
  std::function<void()> on_change;  // a link became ready or failed
};

// A pipelined connection to one server, and its breaker: a link that fails, or stops answering in
// time, takes no calls until a new connection has passed a test.
class RedisLink final : public Task {
 public:
  // The test is a RedisProbe on `probe_key`, repeated every second. Without a key it is a PING.
  RedisLink(RedisContext& context, RedisNode node, RedisLogin login, std::string probe_key);
  ~RedisLink() override;

  bool ready() const { return state_ == State::ready; }
  bool is_healthy() const { return ready() && failure_.empty(); }
  // Ready, or on its first attempt.
  bool usable() const { return ready() || (state_ == State::greeting && failure_.empty()); }
  const RedisNode& node() const { return node_; }
  // What is wrong, if anything. A ready link has a failure while the server refuses only some calls, as when
  // it is out of memory.
  const std::string& failure() const { return failure_; }
  // The server's clock less the steady clock, accurate to within a round trip.
  std::optional<Nanos> clock_offset() const { return clock_offset_; }

  void send(const RedisCommand& command, RedisCallback callback);
  void note_time(Nanos server_time, Nanos sent);
  const std::string& probe_key() const { return probe_key_; }
  void set_probe_key(std::string key) { probe_key_ = std::move(key); }
  // Reconnects, watches the time and keeps an idle link tested. Call it often.
  void tend();

 private:
  enum class State { waiting, greeting, ready };
  struct Call {
    Nanos sent = 0;
    RedisCallback callback;
  };
  struct FreeReader {
    void operator()(redisReader* reader) const { redisReaderFree(reader); }
  };

  void run() override;
  void connect();
  void greet();
  void ping();
  void check_role();
  void probe(bool has_just_loaded = false);
  void judge(const RedisProbe& result, bool has_just_loaded);
  void become_ready(std::string failure);
  void enqueue(const RedisCommand& command, RedisCallback callback);
  void read_replies();
  void handle(const redisReply& reply);
  void lose_connection();
  void trip(std::string why);

  RedisContext& context_;
  const RedisNode node_;
  const RedisLogin login_;
  std::string probe_key_;

  Stream stream_{*this};
  Buffer output_;
  std::unique_ptr<redisReader, FreeReader> reader_;
  std::deque<Call> calls_;
  State state_ = State::waiting;
  std::string failure_;
  Nanos state_since_ = 0;
  Nanos last_sent_ = 0;
  std::optional<Nanos> slow_since_;
  std::optional<Nanos> clock_offset_;
  std::size_t attempts_ = 0;
  Nanos next_lookup_ = 0;
  std::optional<Nanos> next_probe_;  // nothing while one is under way
  std::size_t probes_ = 0;
  bool may_ask_role_ = true;
};

}  // namespace rlbpf
