#pragma once

#include <thread>

#include "fleet/ban_sharing.hpp"
#include "fleet/loan_book.hpp"
#include "fleet/packet_sharing.hpp"
#include "fleet/redis_client.hpp"

namespace rlbpf {

struct FleetStatus {
  std::string address;
  RedisHealth health;
  std::uint64_t calls = 0;
  std::uint64_t errors = 0;
};

// The loan book, with a thread that makes its calls to Redis.
class Fleet final : public LoanBook {
 public:
  // Returns once Redis has answered or failed to, so that a gateway shares from its first request.
  Fleet(const RedisOptions& options, Resolver& resolver);
  ~Fleet() override;

  bool available() const override { return redis_.usable(); }
  FleetStatus status() const;
  // Deletes a counter in Redis, and waits for that. False on failure.
  bool erase(const SharedQuestion& counter);
  // No callback follows.
  void stop();

  // Call each of these two once. `receive` is called on the fleet's thread.
  void share_packets(PacketLimiter& kernel);
  void share_bans(BanSharing::Receive receive, std::vector<Ban> from_before);
  void publish(const Ban& ban);

 private:
  void send(Borrowing call) override;
  void call_redis(const std::shared_ptr<const Borrowing>& call, int attempt);

  const std::string address_;
  const Nanos timeout_;
  const RedisScript script_;
  std::mutex outbox_mutex_;
  std::vector<Borrowing> outbox_;
  EventLoop loop_;
  Timer ticker_;
  RedisClient redis_;
  std::optional<PacketSharing> packets_;
  std::optional<BanSharing> bans_;
  std::thread thread_;
};

}  // namespace rlbpf
