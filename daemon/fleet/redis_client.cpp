#include "fleet/redis_client.hpp"

#include "base/log.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kTendPeriod = 50 * kMillisecond;
constexpr int kMostAttempts = 4;

}  // namespace

struct RedisClient::Call {
  const RedisScript& script;
  RedisCommand command;
  RedisCallback callback;
  Nanos sent = 0;
  int attempts = 0;
  bool asking = false;
};

RedisClient::RedisClient(EventLoop& loop, Resolver& resolver, const RedisOptions& options)
    : context_{loop, resolver, options.tls, options.timeout, options.url.kind, [this] { review_health(); }},
      prefix_(options.prefix),
      address_(options.url.to_string()),
      timer_(loop, [this] { tend(); }),
      clock_offset_(wall_now() - steady_now()),
      topology_(Topology::of(context_, options.url, key(fmt::format("@probe:{:016x}", random_u64())))) {
  timer_.start(0);
}

void RedisClient::tend() {
  timer_.start(kTendPeriod);
  topology_->tend();
  review_health();
}

void RedisClient::review_health() {
  static log::Throttle throttle(10 * kSecond);
  if (!topology_) return;
  RedisHealth now = topology_->health();
  usable_.store(now.usable, std::memory_order_relaxed);
  const std::lock_guard lock(mutex_);
  if (!now.trouble.empty() && health_.trouble.empty()) count_error();
  if (!now.trouble.empty() && !warned_ && throttle.admit()) {
    log::warning("Redis at {} is unavailable: {}; {} follow their fail_mode until it is back", address_,
                 now.trouble, now.usable ? "the keys that it fails" : "limits");
    warned_ = true;
  }
  if (now.healthy && !health_.healthy && (std::exchange(warned_, false) || errors() == 0))
    log::info("sharing counts through {}", address_);
  health_ = std::move(now);
}

RedisHealth RedisClient::health() const {
  const std::lock_guard lock(mutex_);
  return health_;
}

Nanos RedisClient::server_time(Nanos steady, std::string_view key) {
  const RedisLink* link = topology_ ? topology_->link_for(key) : nullptr;
  return steady + (link != nullptr && link->clock_offset() ? *link->clock_offset() : clock_offset_);
}

void RedisClient::run(const RedisScript& script, const std::string& key, RedisCommand arguments,
                      RedisCallback callback) {
  arguments.insert(arguments.begin(), {"EVALSHA", script.digest, "1", key});
  send(topology_ ? topology_->link_for(key) : nullptr,
       std::make_shared<Call>(Call{script, std::move(arguments), std::move(callback)}));
}

void RedisClient::send(RedisLink* link, const std::shared_ptr<Call>& call) {
  if (link == nullptr || ++call->attempts > kMostAttempts) {
    count_error();
    return call->callback(nullptr);
  }
  calls_.fetch_add(1, std::memory_order_relaxed);
  call->sent = steady_now();
  if (call->asking) link->send({"ASKING"}, [](const redisReply*) {});
  link->send(call->command, [this, link, call](const redisReply* reply) { receive(*link, call, reply); });
}

// A call is sent again only after a reply which proves that it did not run.
void RedisClient::receive(RedisLink& link, const std::shared_ptr<Call>& call, const redisReply* reply) {
  static log::Throttle throttle(kMinute);
  if (const auto time = is_array(reply, 1) ? integer_of(*reply->element[0]) : std::nullopt) {
    link.note_time(*time * kMicrosecond, call->sent);
    clock_offset_ = link.clock_offset().value_or(clock_offset_);
    return call->callback(reply);
  }
  const std::string_view error = reply != nullptr ? text_of(*reply) : "";
  if (error.starts_with("NOSCRIPT")) {
    call->command[0] = "EVAL";
    call->command[1] = call->script.text;
    return send(&link, call);
  }
  if (error.starts_with("MOVED ") || error.starts_with("ASK ")) {
    call->asking = error.starts_with("ASK ");
    if (RedisLink* other = topology_->follow(error, link.node())) return send(other, call);
  }
  // The probe tells of a server that is out of memory.
  if (reply != nullptr && !says_out_of_memory(error) && throttle.admit()) {
    log::warning("Redis refused a call on {}: {}{}", printable(call->command[3]),
                 error.empty() ? "its reply has no time in it" : printable(error),
                 error.starts_with("MOVED ") ? "; a cluster needs a redis+cluster:// URL" : "");
  }
  count_error();
  call->callback(nullptr);
}

}  // namespace rlbpf
