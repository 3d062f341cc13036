#pragma once

#include "limiter/answer.hpp"
#include "limiter/decision.hpp"
#include "proxy/check.hpp"
#include "proxy/deployment.hpp"
#include "proxy/relay.hpp"

namespace rlbpf {

class ClientConnection;

// One request from its head to the end of its response: decided, then refused or relayed.
// It belongs to the worker, which uses it again.
class Exchange final : public Task {
 public:
  explicit Exchange(Worker& worker);

  // `client` may be finished before this returns.
  void start(Downstream& client, RequestHead head, const ClientConnection& connection);
  // Answers a request that the codec could not read.
  void reject(Downstream& client, int status, std::string_view message);
  // The client has gone, and must not be used again.
  void cancel();

 private:
  enum class Phase { unused, deciding, relaying };

  void run() override;
  void begin(Downstream& client);
  // These are false, with the answer set, if the request cannot be decided.
  bool unwrap_check(RequestHead& head, Address& peer);
  bool describe(const RequestHead& head, Request& request);
  void note_unreadable_client(std::string_view header, std::string_view value, Address proxy);
  void decide();
  void act();
  void respond();
  void end(int status, std::uint64_t body_bytes);

  Worker& worker_;
  Downstream* client_ = nullptr;
  std::shared_ptr<const Routing> routing_;
  Decision decision_;
  Answer answer_;
  Relay relay_;
  CheckQuestion check_;
  std::string host_;
  std::string access_line_;
  Nanos started_ = 0;
  Phase phase_ = Phase::unused;
  bool is_head_ = false;
  bool is_check_ = false;
};

}  // namespace rlbpf
