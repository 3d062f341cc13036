#pragma once

#include <atomic>
#include <mutex>

#include "base/crypto.hpp"
#include "fleet/topology.hpp"

namespace rlbpf {

struct RedisOptions {
  RedisUrl url;
  Nanos timeout = 50 * kMillisecond;
  std::string prefix = "rl";
  std::optional<TlsClient> tls;
};

// A script on one key. Its reply is an array that starts with Redis's time in microseconds.
struct RedisScript {
  explicit RedisScript(std::string source) : text(std::move(source)), digest(sha1_hex(text)) {}

  std::string text;
  std::string digest;
};

// Runs scripts on whichever server holds their key.
class RedisClient {
 public:
  RedisClient(EventLoop& loop, Resolver& resolver, const RedisOptions& options);
  ~RedisClient() { close(); }

  // Fails the calls under way, and all later ones.
  void close() { topology_.reset(); }

  // `callback` gets an array, or null. It may be called before this returns.
  void run(const RedisScript& script, const std::string& key, RedisCommand arguments, RedisCallback callback);
  // Converts `steady` to the clock of the server that holds `key`, or else of the last server that answered.
  Nanos server_time(Nanos steady, std::string_view key = {});
  // "<prefix>:<name>"
  std::string key(std::string_view name) const { return fmt::format("{}:{}", prefix_, name); }

  // These are safe from any thread.
  bool usable() const { return usable_.load(std::memory_order_relaxed); }
  RedisHealth health() const;
  std::uint64_t calls() const { return calls_.load(std::memory_order_relaxed); }
  std::uint64_t errors() const { return errors_.load(std::memory_order_relaxed); }
  void count_error() { errors_.fetch_add(1, std::memory_order_relaxed); }

 private:
  struct Call;

  void send(RedisLink* link, const std::shared_ptr<Call>& call);
  void receive(RedisLink& link, const std::shared_ptr<Call>& call, const redisReply* reply);
  void tend();
  void review_health();

  RedisContext context_;
  const std::string prefix_;
  const std::string address_;
  Timer timer_;
  Nanos clock_offset_;
  std::atomic<bool> usable_{false};
  std::atomic<std::uint64_t> calls_{0};
  std::atomic<std::uint64_t> errors_{0};
  mutable std::mutex mutex_;
  RedisHealth health_;
  bool warned_ = false;
  std::unique_ptr<Topology> topology_;
};

}  // namespace rlbpf
