#include "fleet/fleet.hpp"

#include <future>

#include <pthread.h>

#include "fleet/borrow_call.hpp"

namespace rlbpf {
namespace {

constexpr int kLastAttempt = 3;
constexpr Nanos kLongestStart = kSecond;

}  // namespace

Fleet::Fleet(const RedisOptions& options, Resolver& resolver)
    : LoanBook(options.timeout),
      address_(options.url.to_string()),
      timeout_(options.timeout),
      script_(std::string(kRedisClock).append(borrow_script())),
      ticker_(loop_,
              [this] {
                if (tick(loop_.now().steady)) ticker_.start(kTick);
              }),
      redis_(loop_, resolver, options),
      thread_([this] {
        pthread_setname_np(pthread_self(), "rlbpf-fleet");
        loop_.run();
      }) {
  for (const Nanos end = steady_now() + kLongestStart; steady_now() < end;) {
    if (const RedisHealth health = redis_.health(); health.whole || !health.trouble.empty()) break;
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  }
}

Fleet::~Fleet() { stop(); }

void Fleet::stop() {
  loop_.stop();
  if (thread_.joinable()) thread_.join();
  redis_.close();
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

bool Fleet::erase(const SharedQuestion& counter) {
  static const RedisScript kErase(std::string(kRedisClock) + "return {now, redis.call('DEL', KEYS[1])}");
  const auto erased = std::make_shared<std::promise<bool>>();
  loop_.post([&, erased] {
    const std::string key =
        redis_.key(counter_key(counter.key.meter, counter.name, redis_.server_time(steady_now())));
    redis_.run(kErase, key, {}, [erased](const redisReply* reply) { erased->set_value(reply != nullptr); });
  });
  const bool done = erased->get_future().get();
  forget_refusal(counter.key.fingerprint);
  return done;
}

FleetStatus Fleet::status() const {
  return {address_, redis_.health(), redis_.calls(), redis_.errors() + timeouts()};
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
    for (Borrowing& each : calls) call_redis(std::make_shared<Borrowing>(std::move(each)), 1);
    if (!ticker_.running()) ticker_.start(kTick);
  });
}

// The script declines a call that is late or names the wrong window. Its reply corrects our idea of Redis's
// clock, so a further try succeeds, unless the servers of a cluster disagree on the window.
void Fleet::call_redis(const std::shared_ptr<const Borrowing>& call, int attempt) {
  const Nanos server_time = redis_.server_time(steady_now());
  const std::string key = redis_.key(counter_key(call->key.meter, call->name, server_time));
  const CallTimes times{server_time, redis_.server_time(call->sent + timeout_, key), attempt < kLastAttempt};
  redis_.run(script_, key, borrow_arguments(*call, times), [this, call, attempt](const redisReply* reply) {
    const std::optional<Grant> grant = reply != nullptr ? read_grant(*reply) : std::nullopt;
    const Nanos now = steady_now();
    if (reply != nullptr && !grant) {
      if (attempt < kLastAttempt && now - call->sent < timeout_) return call_redis(call, attempt + 1);
      redis_.count_error();
    }
    settle(*call, grant, now);
  });
}

}  // namespace rlbpf
