#include "proxy/exchange.hpp"

#include "base/log.hpp"
#include "base/text.hpp"
#include "policy/normalise.hpp"
#include "proxy/client_connection.hpp"
#include "proxy/decision_log.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

// As nginx logs a request whose client left before the answer.
constexpr int kClientLeft = 499;

}  // namespace

Exchange::Exchange(Worker& worker)
    : Task(worker.loop()),
      worker_(worker),
      decision_(worker.services().keys, worker.services().store, &worker.services().bans),
      relay_(worker, *this) {}

void Exchange::begin(Downstream& client) {
  client_ = &client;
  started_ = loop().now().steady;
  is_head_ = is_check_ = false;
  answer_.clear();
}

void Exchange::reject(Downstream& client, int status, std::string_view message) {
  begin(client);
  answer_.set_error(status, message);
  respond();
}

void Exchange::start(Downstream& client, RequestHead head, const ClientConnection& connection) {
  begin(client);
  is_head_ = head.method == "HEAD";
  is_check_ = connection.role() == Role::check;
  Address peer = connection.peer();
  if (is_check_ && !unwrap_check(head, peer)) return respond();
  Request request{.method = head.method, .headers = head.headers, .peer = peer};
  if (!describe(head, request)) return respond();
  if (connection.role() == Role::admin) {
    worker_.services().answer_admin(request, answer_);
    return respond();
  }

  routing_ = worker_.routing();
  const Ruleset& ruleset = routing_->ruleset();
  decision_.begin(ruleset, request, loop().now());
  const Plan& plan = decision_.plan();
  if (plan.client.is_unreadable) {
    const std::string& header = ruleset.policy().client_ip.header;
    note_unreadable_client(header, request.value_of(header), peer);
  }
  if (worker_.services().access_log)
    begin_access_line(access_line_, head, host_, plan.client.address, loop().now().wall);
  decide();
  if (!is_check_ && (phase_ == Phase::deciding || decision_.verdict() == Verdict::pass)) {
    BackendGroup& backends = routing_->backends_of(plan.routes.own);
    const Hop hop{.peer = request.peer,
                  .tls = connection.stream.is_tls(),
                  .trusted = ruleset.clients().trusts(request.peer),
                  .address_header = ruleset.policy().client_ip.header,
                  .policy_headers = ruleset.headers_read(),
                  .default_authority = backends.authority()};
    relay_.prepare(head, hop, backends);
  }
  if (phase_ != Phase::deciding) act();
}

// Whoever may ask can spend any client's budget.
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

void Exchange::decide() {
  std::optional<SharedQuestion> question = decision_.advance(loop().now());
  phase_ = question ? Phase::deciding : Phase::unused;
  if (!question) return;
  question->waited = loop().now().steady - started_;
  worker_.services().store->ask(std::move(*question), steady_now(), [this](std::optional<Outcome> outcome) {
    loop().post([this, outcome] {
      decision_.answer(outcome, loop().now());
      decide();
      if (phase_ != Phase::deciding) act();
    });
  });
}

void Exchange::act() {
  log_decision(decision_, loop().now().steady);
  decision_.count_strikes(loop().now(), worker_.services().convict);
  worker_.show_watchers(decision_.transaction());
  WorkerStats& stats = worker_.stats();
  (decision_.verdict() == Verdict::pass ? stats.allowed : stats.limited).add();
  if (const auto mode = decision_.transaction().fallback())
    stats.fallbacks.at(std::to_underlying(*mode)).add();
  if (client_ == nullptr) return end(kClientLeft, 0);
  answer_.write(decision_, loop().now());
  if (answer_.status != 0 || is_check_) return respond();
  phase_ = Phase::relaying;
  wake();
}

void Exchange::run() {
  if (phase_ != Phase::relaying) return;
  const std::optional<Relay::End> ended = relay_.advance(*client_, answer_.headers);
  if (!ended) return;
  if (ended->error.empty()) return end(ended->status, ended->body_bytes);
  answer_.set_error(ended->status, ended->error);
  respond();
}

void Exchange::respond() {
  if (is_check_) check_.wrap(answer_);
  std::vector<Header>& headers = worker_.scratch_headers();
  headers.assign(answer_.headers.begin(), answer_.headers.end());
  if (!answer_.body.empty()) headers.push_back({"Content-Type", answer_.content_type});
  worker_.add_date(headers);
  client_->send_head({.status = answer_.status,
                      .reason = reason_phrase(answer_.status),
                      .headers = headers,
                      .has_body = !is_head_,
                      .length = answer_.body.size()});
  if (!is_head_) client_->send_body(answer_.body);
  client_->finish({});
  end(answer_.status, is_head_ ? 0 : answer_.body.size());
}

void Exchange::cancel() {
  client_ = nullptr;
  // The store's answer is still on its way to an exchange that is deciding.
  if (phase_ == Phase::relaying)
    end(relay_.sent().status != 0 ? relay_.sent().status : kClientLeft, relay_.sent().body_bytes);
}

void Exchange::end(int status, std::uint64_t body_bytes) {
  if (!access_line_.empty()) {
    end_access_line(access_line_, decision_, status, body_bytes, loop().now().steady - started_);
    worker_.log_access(access_line_);
    access_line_.clear();
  }
  worker_.stats().count_response(status, loop().now().steady - started_);
  decision_.release();
  relay_.reset();
  routing_.reset();
  client_ = nullptr;
  phase_ = Phase::unused;
  worker_.recycle(*this);
}

}  // namespace rlbpf
