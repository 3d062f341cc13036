#pragma once

#include <absl/functional/function_ref.h>

#include <atomic>
#include <memory>
#include <string>

#include "limiter/descriptor_decision.hpp"
#include "net/deadline.hpp"
#include "proxy/request_handler.hpp"
#include "proxy/rls_wire.hpp"
#include "proxy/routing.hpp"

namespace rlbpf {

class Worker;

// One request on a port of Envoy's rate limit service, by gRPC or plain HTTP: read whole, decided, answered.
class RlsCall final : public RequestHandler {
 public:
  explicit RlsCall(Worker& worker);

  void start(Downstream& client, RequestHead head, ClientConnection& connection) override;
  void cancel() override;
  // The worker stops.
  void abandon() { routing_.reset(); }

 private:
  enum class Method : std::uint8_t { other, should_rate_limit, json, health, health_page, config_page };
  enum class Phase : std::uint8_t { unused, reading, deciding };

  // In rls_call_opening.cpp.
  void run() override;
  static Method method_of(const RequestHead& head, const ClientConnection& connection);
  bool may_ask(const ClientConnection& connection) const;
  std::optional<RlsFault> check_size() const;
  void take_body();
  void answer_health(std::string_view message);

  bool asks_for_decision() const { return method_ == Method::should_rate_limit || method_ == Method::json; }
  void begin_decision(std::string_view message);
  void decide();
  void act();
  void refuse(RlsFault fault);
  // `write` appends the message to the string that it is given.
  void send_message(absl::FunctionRef<void(std::string&)> write);
  void send_page(int status, std::string_view content_type, std::string_view text);
  void end(RlsCode code);

  Worker& worker_;
  Downstream* client_ = nullptr;
  std::shared_ptr<const Routing> routing_;  // from the decision's beginning
  RlsRequestReader reader_;
  DescriptorDecision decision_;
  Deadline deadline_{*this};
  std::string body_;
  std::string reply_;
  std::string access_line_;
  std::atomic<std::size_t> unanswered_{0};  // of the questions to the shared store
  Address peer_;
  Nanos started_ = 0;
  Nanos asking_since_ = 0;
  std::optional<Nanos> timeout_;  // the caller's
  Method method_ = Method::other;
  Phase phase_ = Phase::unused;
  bool is_grpc_ = false;
  bool is_head_ = false;
};

}  // namespace rlbpf
