#include "proxy/rls_call.hpp"

#include <algorithm>
#include <array>

#include "base/log.hpp"
#include "proxy/decision_log.hpp"
#include "proxy/grpc.hpp"
#include "proxy/http2_fields.hpp"
#include "proxy/worker.hpp"

namespace rlbpf {
namespace {

// The store gives up as much as 4 ms early, as it looks at its deadlines that often. With less it would never
// be asked.
constexpr Nanos kLeastStoreTime = 6 * kMillisecond;

std::string_view refusing_limit_of(const DescriptorDecision& decision) {
  for (std::size_t i = 0; i < decision.transaction_count() && decision.verdict() != Verdict::pass; ++i) {
    if (const Step* refusal = decision.transaction(i).refusal()) return refusal->limit().name;
  }
  return {};
}

}  // namespace

RlsCall::RlsCall(Worker& worker)
    : RequestHandler(worker.loop()),
      worker_(worker),
      decision_(worker.services().keys, worker.services().store, &worker.services().bans) {}

void RlsCall::begin_decision(std::string_view message) {
  if (const auto fault = reader_.read(message)) return refuse(*fault);
  routing_ = worker_.routing();
  decision_.begin(routing_->ruleset(), reader_.call(), loop().now());
  phase_ = Phase::deciding;
  // Redis gets half of the caller's time, which leaves enough to answer by fail_mode. The rest of
  // --redis-timeout counts as spent.
  const Nanos usual = worker_.services().rls.store_timeout;
  const Nanos allowed = timeout_ ? std::min(usual, std::max(*timeout_ / 2, kLeastStoreTime)) : usual;
  asking_since_ = loop().now().steady - (usual - allowed);
  decide();
}

void RlsCall::decide() {
  if (decision_.advance(loop().now())) return act();
  const std::span<SharedQuestion> questions = decision_.questions();
  unanswered_ = questions.size();
  for (std::size_t index = 0; index < questions.size(); ++index) {
    const Nanos now = steady_now();
    questions[index].waited = now - asking_since_;
    worker_.services().store->ask(std::move(questions[index]), now,
                                  [this, index](std::optional<Outcome> outcome) {
                                    decision_.answer(index, outcome);
                                    if (--unanswered_ == 0) loop().post([this] { decide(); });
                                  });
  }
}

void RlsCall::act() {
  const Verdict verdict = decision_.verdict();
  log_call(decision_, peer_, loop().now().steady);
  decision_.count_strikes(loop().now(), worker_.services().convict);
  for (std::size_t i = 0; i < decision_.transaction_count(); ++i)
    worker_.show_watchers(decision_.transaction(i));
  WorkerStats& stats = worker_.stats();
  (verdict == Verdict::pass ? stats.allowed : stats.limited).add();
  if (const auto mode = decision_.fallback()) stats.fallbacks.at(std::to_underlying(*mode)).add();

  if (client_ == nullptr) return end(RlsCode::cancelled);
  if (verdict == Verdict::unavailable)
    return refuse({RlsCode::unavailable, "Redis did not answer, and the limit's fail_mode is fail_close"});
  const RlsCode code = verdict == Verdict::pass ? RlsCode::ok : RlsCode::over_limit;
  const auto write = [&](std::string& out) {
    append_rls_response(out, code == RlsCode::over_limit, decision_.statuses());
  };
  if (is_grpc_) {
    send_message(write);
  } else {
    write(reply_);
    reply_ = worker_.services().rls.response_to_json(reply_);
    send_page(spelling_of(code).http_status, "application/json", reply_);
  }
  end(code);
}

void RlsCall::refuse(RlsFault fault) {
  static log::Throttle throttle(kMinute, 4);
  if (asks_for_decision() || fault.code == RlsCode::permission_denied) {
    if (throttle.admit())
      log::warning("refusing a rate limit call from {}: {}", peer_.to_string(), fault.message);
  }
  if (is_grpc_) {
    const std::array<Header, 4> headers{{{"content-type", "application/grpc"},
                                         {"grpc-accept-encoding", "identity"},
                                         {"grpc-status", spelling_of(fault.code).grpc_status},
                                         {"grpc-message", fault.message}}};
    client_->send_head({.headers = headers, .has_body = false});
    client_->finish({});
  } else {
    reply_.assign(fault.message) += '\n';
    send_page(spelling_of(fault.code).http_status, "text/plain; charset=utf-8", reply_);
  }
  end(fault.code);
}

void RlsCall::send_message(absl::FunctionRef<void(std::string&)> write) {
  static constexpr std::array<Header, 1> kHeaders{{{"content-type", "application/grpc"}}};
  static constexpr std::array<Header, 1> kTrailers{{{"grpc-status", "0"}}};
  reply_.assign(kGrpcPrefixBytes, '\0');
  write(reply_);
  fill_grpc_prefix(reply_);
  client_->send_head({.headers = kHeaders});
  client_->send_body(reply_);
  client_->finish(kTrailers);
}

void RlsCall::send_page(int status, std::string_view content_type, std::string_view text) {
  std::vector<Header>& headers = worker_.scratch_headers();
  headers.push_back({"Content-Type", content_type});
  worker_.add_date(headers);
  client_->send_head({.status = status,
                      .reason = reason_phrase(status),
                      .headers = headers,
                      .has_body = !is_head_,
                      .length = text.size()});
  if (!is_head_) client_->send_body(text);
  client_->finish({});
}

void RlsCall::cancel() {
  client_ = nullptr;
  // The store's answer is still on its way to a call that is deciding.
  if (phase_ == Phase::reading) end(RlsCode::cancelled);
}

void RlsCall::end(RlsCode code) {
  const bool is_decided = phase_ == Phase::deciding;
  const int status = spelling_of(code).http_status;
  const Nanos duration = loop().now().steady - started_;
  if (!access_line_.empty()) {
    end_access_line(access_line_,
                    is_decided                   ? name_of(decision_.verdict(), kVerdictNames)
                    : code == RlsCode::cancelled ? "abandoned"
                                                 : "malformed",
                    is_decided ? refusing_limit_of(decision_) : "", status, reply_.size(), duration);
    worker_.log_access(access_line_);
    access_line_.clear();
  }
  if (asks_for_decision()) {
    worker_.stats().rls_calls.at(std::to_underlying(code)).add();
    worker_.stats().count_response(status, duration);
  }
  if (is_decided) decision_.release();
  routing_.reset();
  deadline_.clear();
  worker_.buffered_body_bytes -= body_.size();
  empty_out(body_);
  empty_out(reply_);
  client_ = nullptr;
  phase_ = Phase::unused;
  worker_.recycle(*this);
}

}  // namespace rlbpf
