// From a request's head to its plan: all that can refuse it before a limit is asked.
#include "base/log.hpp"
#include "base/text.hpp"
#include "policy/normalise.hpp"
#include "proxy/buffered_request.hpp"
#include "proxy/client_connection.hpp"
#include "proxy/exchange.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

// A proxy in front may have ended the client's TLS.
bool came_by_https(const Request& request, bool is_tls, bool trusts_peer) {
  std::string_view forwarded = trusts_peer ? request.value_of("X-Forwarded-Proto") : "";
  const std::string_view first = trim(take_until(forwarded, ','));
  return first.empty() ? is_tls : equals_ignoring_case(first, "https") || equals_ignoring_case(first, "wss");
}

}  // namespace

void log_malformed(Worker& worker, const RequestHead& head, Address peer, int status,
                   std::uint64_t body_bytes) {
  worker.stats().count_response(status, 0);
  if (!worker.services().access_log) return;
  std::string line;
  begin_access_line(line, head, {}, peer, worker.loop().now().wall);
  end_access_line(line, "malformed", {}, status, body_bytes, 0);
  worker.log_access(line);
}

void Exchange::begin(Downstream& client, const RequestHead& head) {
  client_ = &client;
  started_ = loop().now().steady;
  is_head_ = head.method == "HEAD";
  is_grpc_ = is_grpc_call(head);
  is_check_ = false;
  own_verdict_ = "malformed";
  answer_.clear();
}

void Exchange::reject(Downstream& client, const RequestHead& head, const ClientConnection& connection,
                      int status, std::string_view message) {
  begin(client, head);
  answer_.set_error(status, message);
  connection.role() == Role::admin ? respond() : refuse_malformed(head, connection.peer());
}

void Exchange::refuse_malformed(const RequestHead& head, Address peer) {
  if (worker_.services().access_log) begin_access_line(access_line_, head, {}, peer, loop().now().wall);
  respond();
}

void Exchange::start(Downstream& client, RequestHead head, ClientConnection& connection) {
  begin(client, head);
  connection_ = &connection;
  is_check_ = connection.role() == Role::check;
  is_grpc_ &= !is_check_;
  Address peer = connection.peer();
  if (is_check_ && !unwrap_check(head, peer)) return refuse_malformed(head, peer);
  Request request{.method = head.method, .headers = head.headers, .peer = peer};
  const bool is_described = describe(head, request);
  if (connection.role() == Role::admin) {
    if (is_described) worker_.services().answer_admin(request, answer_);
    return respond();
  }
  if (!is_described) return refuse_malformed(head, peer);

  routing_ = worker_.routing();
  const Ruleset& ruleset = routing_->ruleset();
  if (ruleset.reads_scheme())
    request.is_https =
        came_by_https(request, connection.stream.is_tls(), is_check_ || ruleset.clients().trusts(peer));
  if (head.has_body && !is_check_)
    request.body = {.state = RequestBody::State::unread, .length = head.length};
  decision_.begin(ruleset, request, loop().now());
  own_verdict_ = {};
  const Plan& plan = decision_.plan();
  if (plan.client.is_unreadable) {
    const std::string& header = ruleset.policy().client_ip.header;
    note_unreadable_client(header, request.value_of(header), peer);
  }
  if (worker_.services().access_log)
    begin_access_line(access_line_, head, host_, plan.client.address, loop().now().wall);
  if (!plan.needs_body) return admit(head, request);
  buffered_ = std::make_unique<BufferedRequest>(worker_, *this, client, head, request);
  client_ = buffered_.get();
  phase_ = Phase::reading;
  wake();
}

void Exchange::read_body() {
  if (!buffered_->read()) return;
  phase_ = Phase::unused;
  if (const BufferedRequest::Fault& fault = buffered_->fault(); fault.status != 0) {
    own_verdict_ = "malformed";
    answer_.set_error(fault.status, fault.message);
    return respond();
  }
  decision_.begin(routing_->ruleset(), buffered_->request(), loop().now());
  admit(buffered_->head(), buffered_->request());
}

// Bounds a client's requests in flight. HTTP/1 needs no such bound, as each request there takes a connection.
bool Exchange::claim_stream(const ClientConnection& connection) {
  static log::Throttle throttle(kMinute);
  const auto& holdings = connection.holdings();
  if (!holdings) return true;
  claimed_from_ = holdings;
  const std::size_t streams = holdings->streams.fetch_add(1, std::memory_order_relaxed);
  const ProxyBounds& bounds = worker_.bounds();
  if (streams < std::min(bounds.streams_per_client + holdings->connections, bounds.connections_per_client))
    return true;
  worker_.stats().refused_streams.add();
  if (throttle.admit())
    log::warning("refusing requests of {}: --max-client-streams or --max-client-connections is reached",
                 connection.peer().to_string());
  own_verdict_ = "too_many_streams";
  answer_.set_error(429, "too many requests in flight");
  answer_.headers.push_back({"Retry-After", "1"});
  return false;
}

// Only loopback and trusted proxies may ask, as a check can spend any client's budget.
bool Exchange::unwrap_check(RequestHead& head, Address& peer) {
  static log::Throttle throttle(kMinute);
  const bool may_ask = peer.is_loopback() || worker_.routing()->ruleset().clients().is_listed(peer);
  if (!may_ask && throttle.admit())
    log::warning("refusing checks from {}; if it is your proxy, name it with --trusted-proxy",
                 peer.to_string());
  if (!check_.unwrap(head, peer)) answer_.set_error(400, "the X-Forwarded headers are ambiguous");
  if (may_ask && !check_.unreadable_client().empty())
    note_unreadable_client("X-Forwarded-For", check_.unreadable_client(), peer);
  if (!may_ask) answer_.set_error(403, "only loopback and trusted proxies may ask for checks");
  return answer_.status == 0;
}

void Exchange::note_unreadable_client(std::string_view header, std::string_view value, Address proxy) {
  static log::Throttle throttle(kMinute);
  worker_.stats().unreadable_clients.add();
  if (throttle.admit())
    log::warning(
        "cannot read the client's address in '{}: {}' from {}, so such clients share that proxy's budget",
        header, printable(value), proxy.to_string());
}

bool Exchange::describe(const RequestHead& head, Request& request) {
  request.query = head.target;
  const std::string_view path = take_until(request.query, '?');
  host_.clear();
  if (head.method == "CONNECT") {
    answer_.set_error(501, "CONNECT is not supported");
  } else if (head.target.contains('#') ||
             !(path.empty() || path.starts_with('/') || (head.target == "*" && head.method == "OPTIONS"))) {
    answer_.set_error(400, "the target is malformed");
  } else if (!head.authority.empty() && !normalise_host(head.authority, host_)) {
    answer_.set_error(400, "the host is malformed");
  } else {
    request.host = host_;
    request.path = path.empty() ? "/" : path;
  }
  return answer_.status == 0;
}

}  // namespace rlbpf
