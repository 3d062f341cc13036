#include "proxy/exchange.hpp"

#include "limiter/reply.hpp"
#include "proxy/buffered_request.hpp"
#include "proxy/client_connection.hpp"
#include "proxy/decision_log.hpp"
#include "proxy/http2_upstream.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

// As nginx logs a request whose client left before the answer.
constexpr int kClientLeft = 499;

}  // namespace

Exchange::Exchange(Worker& worker)
    : RequestHandler(worker.loop()),
      worker_(worker),
      decision_(worker.services().keys, worker.services().store, &worker.services().bans,
                &worker.services().waiting),
      turn_(worker.loop(),
            [this] {
              if (phase_ == Phase::waiting) resume();
            }),
      http1_(worker, *this),
      relay_(worker, *this) {
  decision_.on_nudge([this] {
    loop().post([this] {
      was_nudged_ = phase_ == Phase::deciding;
      if (phase_ == Phase::waiting) resume();
    });
  });
}

Exchange::~Exchange() = default;

void Exchange::admit(const RequestHead& head, const Request& request) {
  const Plan& plan = decision_.plan();
  const ClientConnection& connection = *connection_;
  const bool needs_backend = !is_check_ && plan.verdict == Verdict::pass && plan.reply == nullptr;
  if (needs_backend && head.protocol == "HTTP/2.0" && !claim_stream(connection)) return respond();
  if (plan.reply != nullptr) fill_reply_headers(*plan.reply, request, reply_values_);
  asking_since_ = loop().now().steady;
  decide();
  if (needs_backend && (is_undecided() || decision_.verdict() == Verdict::pass))
    prepare_relay(head, request, connection);
  if (!is_undecided()) act();
}

void Exchange::prepare_relay(const RequestHead& head, const Request& request,
                             const ClientConnection& connection) {
  const Ruleset& ruleset = routing_->ruleset();
  BackendGroup& backends = routing_->backends_of(decision_.plan().routes.own);
  if (backends.speaks_http2() && !http2_) http2_ = std::make_unique<Http2Upstream>(worker_, *this);
  Upstream& upstream = backends.speaks_http2() ? static_cast<Upstream&>(*http2_) : http1_;
  upstream.prepare(head, {.peer = request.peer,
                          .tls = connection.stream.is_tls(),
                          .trusted = ruleset.clients().trusts(request.peer),
                          .address_header = ruleset.policy().client_ip.header,
                          .policy_headers = ruleset.headers_read(),
                          .default_authority = backends.authority(),
                          .forbids_compression = Settlement::reads_content(decision_.plan().charges)});
  relay_.begin(head, upstream, backends);
}

void Exchange::decide() {
  const Instant now = loop().now();
  phase_ = decision_.advance(now)          ? Phase::unused
           : decision_.questions().empty() ? Phase::waiting
                                           : Phase::deciding;
  if (phase_ == Phase::deciding) ask_store();
  if (phase_ == Phase::waiting)
    turn_.start(std::exchange(was_nudged_, false) ? 0 : decision_.transaction().resume_at() - now.steady);
}

void Exchange::resume() {
  // The time that Redis may take counts anew after a wait.
  if (phase_ == Phase::waiting) asking_since_ = loop().now().steady;
  decide();
  if (!is_undecided()) return act();
  if (phase_ == Phase::waiting && client_ == nullptr) cancel();
}

void Exchange::ask_store() {
  const std::span<SharedQuestion> questions = decision_.questions();
  unanswered_ = questions.size();
  for (std::size_t index = 0; index < questions.size(); ++index) {
    questions[index].waited = loop().now().steady - asking_since_;
    worker_.services().store->ask(std::move(questions[index]), steady_now(),
                                  [this, index](std::optional<Outcome> outcome) {
                                    decision_.answer(index, outcome);
                                    if (--unanswered_ == 0) loop().post([this] { resume(); });
                                  });
  }
}

void Exchange::act() {
  log_decision(decision_, loop().now().steady);
  decision_.count_strikes(loop().now(), worker_.services().convict);
  worker_.show_watchers(decision_.transaction());
  WorkerStats& stats = worker_.stats();
  (decision_.verdict() == Verdict::pass ? stats.allowed : stats.limited).add();
  if (const auto mode = decision_.transaction().fallback())
    stats.fallbacks.at(std::to_underlying(*mode)).add();
  if (decision_.transaction().is_unsettled()) settlement_.begin(decision_.plan().charges);
  if (client_ == nullptr) return end(kClientLeft, 0);
  if (decision_.plan().banned_for > 0) connection_->report_entrance();
  answer_.write(decision_, loop().now());
  if (const Reply* reply = decision_.plan().reply; reply != nullptr && answer_.status == 0)
    answer_.set_reply(*reply, reply_values_);
  if (answer_.status != 0 || is_check_) return respond();
  if (decision_.transaction().is_unsettled()) relay_.report_to(settlement_);
  phase_ = Phase::relaying;
  wake();
}

void Exchange::run() {
  if (phase_ == Phase::settling && relay_.is_backend_done()) return settle();
  if (phase_ == Phase::reading) return read_body();
  if (phase_ != Phase::relaying) return;
  const std::optional<Relay::End> ended = relay_.advance(*client_, answer_.headers);
  // A status is known long before a download ends.
  if (!ended && decision_.transaction().is_unsettled()) decision_.settle(settlement_, loop().now());
  if (!ended) return;
  if (ended->error.empty()) return end(ended->status, ended->body_bytes);
  answer_.set_error(ended->status, ended->error);
  respond();
}

// Another proxy never tells how a request that it has checked ends, so that counts as a success.
void Exchange::note_own_answer() {
  if (decision_.verdict() != Verdict::pass || !answer_.error.empty())
    return settlement_.note_own_error(answer_.status);
  if (answer_.status == 0) return settlement_.note_own_error(200);
  settlement_.note_head(answer_.status, answer_.headers);
  settlement_.note_body(answer_.body);
  settlement_.note_end({});
}

void Exchange::respond() {
  if (decision_.transaction().is_unsettled()) note_own_answer();
  if (is_check_) check_.wrap(answer_);
  std::vector<Header>& headers = worker_.scratch_headers();
  headers.assign(answer_.headers.begin(), answer_.headers.end());
  if (is_grpc_) {
    grpc_status_.write(answer_, own_verdict_.empty() ? decision_.verdict() : Verdict::pass,
                       decision_.retry_after(), headers);
    answer_.body.clear();
  } else {
    if (!answer_.body.empty() && !answer_.content_type.empty())
      headers.push_back({"Content-Type", answer_.content_type});
    worker_.add_date(headers);
  }
  const int status = is_grpc_ ? 200 : answer_.status;
  const bool is_lengthless = status == 204 || status == 304;
  client_->send_head({.status = status,
                      .reason = reason_phrase(status),
                      .headers = headers,
                      .has_body = !is_head_ && !is_lengthless,
                      .length = is_lengthless ? std::nullopt : std::optional(answer_.body.size())});
  if (!is_head_) client_->send_body(answer_.body);
  client_->finish({});
  end(answer_.status, is_head_ ? 0 : answer_.body.size());
}

void Exchange::cancel() {
  client_ = nullptr;
  if (phase_ == Phase::reading || phase_ == Phase::waiting) {
    own_verdict_ = "abandoned";
    return end(kClientLeft, 0);
  }
  // The store's answer is still on its way to an exchange that is deciding.
  if (phase_ == Phase::relaying)
    end(relay_.sent().status != 0 ? relay_.sent().status : kClientLeft, relay_.sent().body_bytes);
}

void Exchange::abandon() {
  cancel();
  if (phase_ != Phase::unused) settle();
}

void Exchange::end(int status, std::uint64_t body_bytes) {
  if (!access_line_.empty()) {
    const Step* refusal = decision_.transaction().refusal();
    end_access_line(access_line_,
                    own_verdict_.empty() ? name_of(decision_.verdict(), kVerdictNames) : own_verdict_,
                    refusal != nullptr ? std::string_view(refusal->limit().name) : "", status, body_bytes,
                    loop().now().steady - started_);
    worker_.log_access(access_line_);
    access_line_.clear();
  }
  worker_.stats().count_response(status, loop().now().steady - started_);
  client_ = nullptr;
  // The place is held until the backend is done, or a client could run any number of requests there by
  // abandoning each at once.
  const bool holds_place =
      phase_ == Phase::relaying &&
      (decision_.transaction().holds_places() || decision_.transaction().is_unsettled() ||
       (claimed_from_ && !routing_->backends_of(decision_.plan().routes.own).speaks_http2()));
  if (!holds_place || !relay_.hang_up()) return settle();
  phase_ = Phase::settling;
  wake();
}

void Exchange::settle() {
  if (decision_.transaction().is_unsettled()) {
    settlement_.close();
    decision_.settle(settlement_, loop().now());
  }
  if (own_verdict_.empty() && !is_undecided())
    worker_.show_watchers_cost(decision_.transaction(), settlement_);
  decision_.release();
  relay_.reset();
  buffered_.reset();
  routing_.reset();
  if (claimed_from_) worker_.services().connections.end_stream(*std::exchange(claimed_from_, nullptr));
  phase_ = Phase::unused;
  worker_.recycle(*this);
}

}  // namespace rlbpf
