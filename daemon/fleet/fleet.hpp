#pragma once

#include <thread>

#include "fleet/ban_sharing.hpp"
#include "fleet/call_queue.hpp"
#include "fleet/loan_book.hpp"
#include "fleet/packet_sharing.hpp"
#include "fleet/redis_client.hpp"
#include "fleet/redis_room.hpp"
#include "fleet/roster.hpp"
#include "fleet/strike_sharing.hpp"

namespace rlbpf {

struct FleetOptions {
  RedisOptions redis;
  std::string gateway_id;  // the same after a restart
  std::int64_t most_keys = 0;
};

struct FleetStatus {
  std::string address;
  RedisHealth health;
  std::uint64_t calls = 0;
  std::uint64_t errors = 0;
  std::uint64_t calls_shed = 0;     // in a flood of new keys
  std::uint64_t keys_declined = 0;  // for want of room in Redis
  std::uint64_t debts_forgotten = 0;
  bool is_full = false;         // a key was declined within the last minute
  std::string eviction_policy;  // if Redis has one that can drop counts
};

// The loan book, with a thread that makes its calls to Redis. Safe from any other thread.
class Fleet final : public LoanBook {
 public:
  // Returns once Redis has answered or failed to, so that a gateway shares from its first request.
  Fleet(const FleetOptions& options, KeyTable& table, Resolver& resolver);
  ~Fleet() override;

  bool available() const override { return redis_.usable(); }
  void add_strike(const Strike& strike) override;
  FleetStatus status() const;
  // Deletes a counter in Redis, and waits for that. False on failure.
  bool erase(const SharedQuestion& counter);
  // Gives back the loans and tells the debts, if Redis takes them at once. No callback follows.
  void stop();

  // Call each of these once, before any request. The functions are called on the fleet's thread.
  void share_packets(PacketLimiter& kernel);
  void share_bans(BanSharing::Receive receive, std::vector<Ban> from_before);
  void share_strikes(StrikeSharing::Convict convict);
  void publish(const Ban& ban);

  // Sets the description that other gateways see of this one.
  void describe(std::string description);
  // These two wait for Redis, and give nothing if it fails. Neither may be called once stop() has been.
  std::optional<std::vector<Roster::Gateway>> gateways();
  // Runs `script` on the key "<prefix>:<name>". Numbers in its reply are given as text.
  std::optional<std::vector<std::string>> run(const RedisScript& script, std::string_view name,
                                              RedisCommand arguments);

 private:
  void send(Borrowing call) override;
  bool has_spare_capacity() const override { return queue_.has_spare_capacity(); }
  void on_tick();
  void note_round_trip(Nanos time);
  void call_redis(const std::shared_ptr<Borrowing>& call, int attempt);
  template <typename Result, typename Start>
  Result wait_for(Start start);

  const std::string address_;
  const Nanos timeout_;
  const RedisScript script_;
  std::mutex outbox_mutex_;
  std::vector<Borrowing> outbox_;
  EventLoop loop_;
  Timer ticker_;
  CallQueue queue_;
  std::atomic<std::uint64_t> calls_shed_{0};
  std::atomic<std::uint64_t> keys_declined_{0};
  std::atomic<Nanos> last_declined_{0};
  RedisClient redis_;
  RedisRoom room_;
  Roster roster_;
  std::optional<PacketSharing> packets_;
  std::optional<BanSharing> bans_;
  std::optional<StrikeSharing> strikes_;
  std::thread thread_;
};

}  // namespace rlbpf
