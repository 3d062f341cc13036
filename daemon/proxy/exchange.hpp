#pragma once

#include "limiter/answer.hpp"
#include "limiter/decision.hpp"
#include "proxy/check.hpp"
#include "proxy/connection_counter.hpp"
#include "proxy/grpc.hpp"
#include "proxy/http1_upstream.hpp"
#include "proxy/relay.hpp"
#include "proxy/request_handler.hpp"
#include "proxy/routing.hpp"

namespace rlbpf {

class BufferedRequest;
class ClientConnection;
class Http2Upstream;
class Worker;

// One request from its head to its settlement: decided, perhaps held, then refused or relayed.
class Exchange final : public RequestHandler {
 public:
  explicit Exchange(Worker& worker);
  ~Exchange() override;

  void start(Downstream& client, RequestHead head, ClientConnection& connection) override;
  // Answers a request of which the codec could read only `head`.
  void reject(Downstream& client, const RequestHead& head, const ClientConnection& connection, int status,
              std::string_view message);
  void cancel() override;
  // The worker stops, and waits for no backend.
  void abandon();

 private:
  enum class Phase {
    unused,
    reading,   // the body, in which a limit looks for its key
    deciding,  // until the shared store answers
    waiting,   // for its turn in a limit
    relaying,
    settling,  // the client's side has ended, but the backend still holds a place or a reserve
  };

  void run() override;
  void begin(Downstream& client, const RequestHead& head);
  // These are false, with the answer set, if the request cannot be decided.
  bool unwrap_check(RequestHead& head, Address& peer);
  bool describe(const RequestHead& head, Request& request);
  bool claim_stream(const ClientConnection& connection);
  void refuse_malformed(const RequestHead& head, Address peer);
  void note_unreadable_client(std::string_view header, std::string_view value, Address proxy);
  void prepare_relay(const RequestHead& head, const Request& request, const ClientConnection& connection);
  void admit(const RequestHead& head, const Request& request);
  void read_body();
  void decide();
  void ask_store();
  void resume();
  bool is_undecided() const { return phase_ == Phase::deciding || phase_ == Phase::waiting; }
  void act();
  void respond();
  void note_own_answer();
  // Ends the client's side of the request, and logs and counts it.
  void end(int status, std::uint64_t body_bytes);
  void settle();

  Worker& worker_;
  Downstream* client_ = nullptr;
  ClientConnection* connection_ = nullptr;  // valid as long as `client_`
  std::shared_ptr<const Routing> routing_;
  std::shared_ptr<ConnectionCounter::Holdings> claimed_from_;
  Decision decision_;
  Settlement settlement_;
  Timer turn_;
  std::unique_ptr<BufferedRequest> buffered_;
  Answer answer_;
  Http1Upstream http1_;
  std::unique_ptr<Http2Upstream> http2_;  // made when first needed
  Relay relay_;
  CheckQuestion check_;
  GrpcStatus grpc_status_;
  std::vector<std::string> reply_values_;  // of the headers of a route's `respond`
  std::string host_;
  std::string access_line_;
  std::string_view own_verdict_;            // for the log, where the policy has not decided
  std::atomic<std::size_t> unanswered_{0};  // of the questions to the shared store
  Nanos started_ = 0;
  Nanos asking_since_ = 0;
  Phase phase_ = Phase::unused;
  bool was_nudged_ = false;  // while it was deciding
  bool is_head_ = false;
  bool is_check_ = false;
  bool is_grpc_ = false;
};

// Counts and logs a request that never came to a decision.
void log_malformed(Worker& worker, const RequestHead& head, Address peer, int status,
                   std::uint64_t body_bytes = 0);

}  // namespace rlbpf
