#include "fleet/fleet.hpp"

#include <future>

#include <pthread.h>

#include "base/log.hpp"
#include "fleet/borrow_call.hpp"

namespace rlbpf {
namespace {

constexpr int kLastAttempt = 3;
constexpr Nanos kLongestStart = kSecond;
constexpr Nanos kLongestStop = kSecond;
constexpr Nanos kDebtPeriod = 20 * kMillisecond;

}  // namespace

// `start` runs on the fleet's thread, and is given a function to call with the result.
template <typename Result, typename Start>
Result Fleet::wait_for(Start start) {
  const auto result = std::make_shared<std::promise<Result>>();
  loop_.post([&start, result] { start([result](Result value) { result->set_value(std::move(value)); }); });
  return result->get_future().get();
}

Fleet::Fleet(const FleetOptions& options, KeyTable& table, Resolver& resolver)
    : LoanBook(table, options.redis.timeout, wall_now() - steady_now()),
      address_(options.redis.url.to_string()),
      timeout_(options.redis.timeout),
      script_(std::string(kRedisClock).append(borrow_script())),
      ticker_(loop_, [this] { on_tick(); }),
      queue_(
          timeout_, [this](Borrowing call) { call_redis(std::make_shared<Borrowing>(std::move(call)), 1); },
          [this](const Borrowing& call) {
            ++calls_shed_;
            settle(call, std::nullopt, steady_now());
          }),
      redis_(loop_, resolver, options.redis),
      room_(loop_, redis_, options.most_keys),
      roster_(loop_, redis_, shares(), options.gateway_id, [this](Nanos time) { note_round_trip(time); }) {
  // A debt that is run up while Redis is away comes with no call that would start the ticker.
  loop_.every(kDebtPeriod, [this] {
    if (has_debts() && available() && !ticker_.running()) ticker_.start(0);
  });
  thread_ = std::thread([this] {
    pthread_setname_np(pthread_self(), "rlbpf-fleet");
    loop_.run();
  });
  const auto has_joined = [this] {
    return wait_for<bool>([this](auto done) { done(roster_.has_joined()); });
  };
  for (const Nanos end = steady_now() + kLongestStart; steady_now() < end;) {
    if (const RedisHealth health = redis_.health();
        (health.healthy && has_joined()) || !health.trouble.empty())
      break;
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  }
}

Fleet::~Fleet() { stop(); }

void Fleet::stop() {
  if (!thread_.joinable()) return;
  return_loans(steady_now());
  for (const Nanos end = steady_now() + kLongestStop; available() && has_unreported() && steady_now() < end;)
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  loop_.stop();
  thread_.join();
  redis_.close();
}

void Fleet::on_tick() {
  queue_.advance(steady_now());
  if (tick(loop_.now().steady)) ticker_.start(available() || !has_debts() ? kTick : 4 * kTick);
}

void Fleet::note_round_trip(Nanos time) {
  queue_.note_round_trip(time, loop_.now().steady);
  note_store(queue_.round_trip(), redis_.server_time(0));
}

void Fleet::share_packets(PacketLimiter& kernel) {
  loop_.post([this, &kernel] { packets_.emplace(loop_, redis_, kernel); });
}

void Fleet::share_bans(BanSharing::Receive receive, std::vector<Ban> from_before) {
  loop_.post([this, receive = std::move(receive), from_before = std::move(from_before)] {
    bans_.emplace(loop_, redis_, receive);
    for (const Ban& ban : from_before) bans_->offer(ban);
  });
}

void Fleet::publish(const Ban& ban) {
  loop_.post([this, ban] { bans_->publish(ban); });
}

void Fleet::share_strikes(StrikeSharing::Convict convict) {
  strikes_.emplace(loop_, redis_, room_, script_, std::move(convict));
}

void Fleet::add_strike(const Strike& strike) {
  if (strikes_) strikes_->add(strike);
}

void Fleet::describe(std::string description) {
  loop_.post([this, description = std::move(description)] { roster_.describe(description); });
}

std::optional<std::vector<Roster::Gateway>> Fleet::gateways() {
  return wait_for<std::optional<std::vector<Roster::Gateway>>>([this](auto done) { roster_.list(done); });
}

std::optional<std::vector<std::string>> Fleet::run(const RedisScript& script, std::string_view name,
                                                   RedisCommand arguments) {
  return wait_for<std::optional<std::vector<std::string>>>([&](auto done) {
    redis_.run(script, redis_.key(name), std::move(arguments), [done](const redisReply* reply) {
      if (reply == nullptr) return done(std::nullopt);
      std::vector<std::string> texts;
      for (const redisReply* each : std::span(reply->element, reply->elements))
        texts.push_back(each->type == REDIS_REPLY_INTEGER ? std::to_string(each->integer)
                                                          : std::string(text_of(*each)));
      done(std::move(texts));
    });
  });
}

bool Fleet::erase(const SharedQuestion& counter) {
  forget(counter.key.fingerprint);
  const bool is_erased = wait_for<bool>([&](auto done) {
    const std::string key =
        redis_.key(counter_key(counter.key.meter, counter.name, redis_.server_time(steady_now())));
    redis_.run(erase_script(), key, {}, [done](const redisReply* reply) { done(reply != nullptr); });
  });
  forget(counter.key.fingerprint);
  return is_erased;
}

FleetStatus Fleet::status() const {
  return {address_,
          redis_.health(),
          redis_.calls(),
          redis_.errors() + timeouts(),
          calls_shed_,
          keys_declined_,
          forgotten_debts(),
          keys_declined_ > 0 && steady_now() - last_declined_ < kMinute,
          room_.eviction_policy()};
}

// Calls gather while the thread is busy, and leave in one write.
void Fleet::send(Borrowing call) {
  const std::lock_guard lock(outbox_mutex_);
  outbox_.push_back(std::move(call));
  if (outbox_.size() > 1) return;
  loop_.post([this] {
    std::unique_lock taking(outbox_mutex_);
    std::vector<Borrowing> calls = std::exchange(outbox_, {});
    taking.unlock();
    for (Borrowing& each : calls) queue_.add(std::move(each));
    queue_.advance(steady_now());
    if (!ticker_.running()) ticker_.start(kTick);
  });
}

// The script declines a call that is late or names the wrong window. Its reply corrects our idea of Redis's
// clock, so a further try succeeds, unless the servers of a cluster disagree on the window.
void Fleet::call_redis(const std::shared_ptr<Borrowing>& call, int attempt) {
  const Nanos server_time = redis_.server_time(steady_now());
  const std::string key = redis_.key(counter_key(call->key.meter, call->name, server_time));
  const CallTimes times{server_time, redis_.server_time(call->sent + timeout_, key), attempt < kLastAttempt};
  const RedisCommand arguments = borrow_arguments(*call, times, room_.most_keys(call->is_known));
  redis_.run(script_, key, arguments, [this, call, attempt, sent = steady_now()](const redisReply* reply) {
    static log::Throttle throttle(kMinute);
    const std::optional<Grant> grant = reply != nullptr ? read_grant(*reply) : std::nullopt;
    const Nanos now = steady_now();
    if (reply != nullptr) note_round_trip(now - sent);
    if (reply != nullptr && says_full(*reply)) {
      ++keys_declined_;
      last_declined_ = now;
      if (throttle.admit())
        log::warning(
            "Redis has reached --redis-max-keys or is near its maxmemory, so new keys follow their "
            "fail_mode");
    } else if (reply != nullptr && !grant) {
      if (attempt < kLastAttempt && now - call->sent < timeout_) return call_redis(call, attempt + 1);
      redis_.count_error();
    }
    queue_.note_end();
    settle(*call, grant, now);
    queue_.advance(now);
  });
}

}  // namespace rlbpf
