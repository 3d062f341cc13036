// From a request's head to its whole message: all that can end it before a limit is asked.
#include "proxy/client_connection.hpp"
#include "proxy/grpc.hpp"
#include "proxy/rls_call.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

constexpr std::string_view kRlsService = "envoy.service.ratelimit.v3.RateLimitService";
// Anyone may ask for health.
constexpr std::size_t kMostHealthBytes = 1 << 10;
// An ordinary call is read however much others' bodies hold.
constexpr std::size_t kOrdinaryCallBytes = 16 << 10;

}  // namespace

RlsCall::Method RlsCall::method_of(const RequestHead& head, const ClientConnection& connection) {
  const std::string_view path = head.target.substr(0, head.target.find('?'));
  if (connection.role() == Role::rls) {
    return path == "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit" ? Method::should_rate_limit
           : path == "/grpc.health.v1.Health/Check"                               ? Method::health
                                                                                  : Method::other;
  }
  return path == "/json"          ? Method::json
         : path == "/healthcheck" ? Method::health_page
         : path == "/rlconfig"    ? Method::config_page
                                  : Method::other;
}

// Whoever may ask can spend any client's budget.
bool RlsCall::may_ask(const ClientConnection& connection) const {
  return peer_.is_loopback() ||
         (connection.stream.is_tls() && worker_.services().rls.tls->verifies_clients()) ||
         worker_.routing()->ruleset().clients().is_listed(peer_);
}

void RlsCall::start(Downstream& client, RequestHead head, ClientConnection& connection) {
  constexpr std::string_view kText = "text/plain; charset=utf-8";
  client_ = &client;
  peer_ = connection.peer();
  started_ = loop().now().steady;
  is_head_ = head.method == "HEAD";
  is_grpc_ = is_grpc_call(head);
  const bool is_grpc_port = connection.role() == Role::rls;
  method_ = is_grpc_ == is_grpc_port ? method_of(head, connection) : Method::other;
  if (asks_for_decision() && worker_.services().access_log)
    begin_access_line(access_line_, head, {}, peer_, loop().now().wall);

  if (method_ == Method::other) {
    return refuse({RlsCode::unimplemented, is_grpc_port
                                               ? "this port serves ShouldRateLimit and health checks, by gRPC"
                                               : "this port serves /json, /healthcheck and /rlconfig"});
  }
  if (method_ == Method::health_page) {
    const bool is_ready = worker_.services().rls.is_ready();
    send_page(is_ready ? 200 : 500, kText, is_ready ? "OK" : "not ready; 'rlbpf status' says why\n");
    return end(RlsCode::ok);
  }
  if (method_ != Method::health && !may_ask(connection)) {
    return refuse({RlsCode::permission_denied,
                   "only loopback, a --trusted-proxy and clients verified by --rls-client-ca may ask"});
  }
  if (method_ == Method::config_page) {
    send_page(200, kText, worker_.services().rls.describe(worker_.routing()->ruleset().policy()));
    return end(RlsCode::ok);
  }

  timeout_ = grpc_timeout_of(head);
  if (!head.has_body) return take_body();
  if (head.expects_continue) client.send_head({.status = 100, .reason = "Continue", .has_body = false});
  phase_ = Phase::reading;
  deadline_.restart(worker_.deadlines().body);
  wake();
}

void RlsCall::run() {
  using Piece = BodyPiece::State;
  if (phase_ != Phase::reading) return;
  for (BodyPiece piece; (piece = client_->read_body()).state != Piece::blocked;) {
    if (piece.state == Piece::ended) return take_body();
    if (piece.state != Piece::data)
      return refuse({RlsCode::invalid_argument, "the body is malformed or cut off"});
    body_ += piece.bytes;
    worker_.buffered_body_bytes += piece.bytes.size();
    if (const auto fault = check_size()) return refuse(*fault);
  }
  if (deadline_.expired()) refuse({RlsCode::deadline_exceeded, "timed out reading the body"});
}

std::optional<RlsFault> RlsCall::check_size() const {
  const std::size_t most = method_ == Method::health ? kMostHealthBytes : RlsBounds::kMessageBytes;
  if (body_.size() > most + (is_grpc_ ? kGrpcPrefixBytes : 0))
    return RlsFault{RlsCode::resource_exhausted, "the message is too large"};
  if (body_.size() > kOrdinaryCallBytes && worker_.buffered_body_bytes > ProxyBounds::kMostBufferedBytes)
    return RlsFault{RlsCode::unavailable, "the gateway has no memory to read the message"};
  return std::nullopt;
}

void RlsCall::take_body() {
  deadline_.clear();
  if (method_ == Method::json) {
    const Result<std::string> message = worker_.services().rls.request_from_json(body_);
    if (message) return begin_decision(*message);
    // The reason may quote a descriptor's value, so it is kept from the log.
    send_page(400, "text/plain; charset=utf-8", message.error() + "\n");
    return end(RlsCode::invalid_argument);
  }
  if (body_.starts_with('\1'))
    return refuse({RlsCode::unimplemented, "compressed messages are not supported"});
  const std::optional<std::string_view> message = only_grpc_message(body_);
  if (!message) return refuse({RlsCode::invalid_argument, "the call must hold exactly one message"});
  method_ == Method::health ? answer_health(*message) : begin_decision(*message);
}

void RlsCall::answer_health(std::string_view message) {
  const std::optional<std::string_view> service = read_health_request(message);
  if (!service) return refuse({RlsCode::invalid_argument, "the message is malformed"});
  if (!service->empty() && service != "ratelimit" && service != kRlsService)
    return refuse({RlsCode::not_found, "there is no such service"});
  send_message([&](std::string& out) { append_health_response(out, worker_.services().rls.is_ready()); });
  end(RlsCode::ok);
}

}  // namespace rlbpf
