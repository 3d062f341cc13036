#include "app/order_exchange.hpp"

#include "base/log.hpp"
#include "base/text.hpp"
#include "fleet/borrow_call.hpp"
#include "fleet/fleet.hpp"

namespace rlbpf {
namespace {

// A sealed order is its serial in digits, and then what FleetKey::seal() gives. Its head, the serial and the
// nonce, names it, and heads sort from old to new.
constexpr std::size_t kSerialDigits = 20;
constexpr std::size_t kHeadBytes = kSerialDigits + FleetKey::kNonceBytes;
// It shares a connection with the calls that requests wait for.
constexpr std::size_t kMostOrderBytes = 8 << 20;
constexpr Nanos kOrderLife = 32 * kDay;
constexpr Nanos kRepairPause = 5 * kSecond;
constexpr int kMostIssueAttempts = 5;
constexpr const char* kRedisSilent = "Redis does not answer; see 'rlbpf status'";

// ARGV[1] is the head that the caller expects. A key of another type counts as empty, and is overwritten.
std::string order_script(std::string_view rest) {
  return fmt::format(R"({}
local key, life, most = KEYS[1], '{}', {}
local head = redis.pcall('GETRANGE', key, 0, {})
if type(head) == 'table' then
  if not string.find(head.err, 'WRONGTYPE') then return head end
  head = ''
end
{})",
                     kRedisClock, kOrderLife / kMillisecond, kMostOrderBytes, kHeadBytes - 1, rest);
}

const RedisScript kReadOrder(order_script(R"(
if head == '' then return {now, head} end
if head ~= ARGV[1] then return {now, head, redis.call('GETRANGE', key, 0, most)} end
if redis.call('PTTL', key) < life / 2 then redis.call('PEXPIRE', key, life) end
return {now, head})"));

// A refused write is reported in the reply, since an error would open the breaker for requests too.
const RedisScript kWriteOrder(order_script(R"(
if head ~= ARGV[1] then return {now, 'changed'} end
return {now, redis.pcall('SET', key, ARGV[2], 'PX', life).err or 'written'})"));

std::string head_of(const std::string& sealed) { return sealed.substr(0, kHeadBytes); }

}  // namespace

OrderExchange::OrderExchange(Fleet& fleet, FleetKey key, std::string sealed)
    : fleet_(fleet),
      key_(std::move(key)),
      name_("@policy:1:" + key_.id()),
      newest_(std::make_shared<const SealedOrder>(unseal(std::move(sealed)).value_or(SealedOrder()))) {}

std::optional<SealedOrder> OrderExchange::unseal(std::string sealed) const {
  if (sealed.size() < kHeadBytes) return std::nullopt;
  const std::string_view whole = sealed;
  const auto text = key_.open(whole.substr(kSerialDigits), whole.substr(0, kSerialDigits));
  v1::FleetOrder order;
  if (!text || !order.ParseFromString(*text)) return std::nullopt;
  return SealedOrder{std::move(order), std::move(sealed)};
}

Nanos OrderExchange::trial_left(const v1::FleetOrder& order) const {
  return order.has_trial() ? static_cast<Nanos>(order.trial_ends_micros()) * kMicrosecond - redis_now() : 0;
}

Result<std::string> OrderExchange::read() {
  static log::Throttle throttle(kMinute);
  const std::string known = head_of(newest_->sealed);
  auto reply = fleet_.available() ? fleet_.run(kReadOrder, name_, {known}) : std::nullopt;
  const auto now = reply && reply->size() >= 2 ? parse_number<Nanos>(reply->front()) : std::nullopt;
  if (!now) return Failure(kRedisSilent);
  clock_offset_ = *now * kMicrosecond - steady_now();
  if (reply->size() > 2) {
    auto found = unseal(std::move(reply->back()));
    if (found && head_of(found->sealed) > known) {
      newest_ = std::make_shared<const SealedOrder>(std::move(*found));
    } else if (throttle.admit()) {
      log::warning("the fleet's policy in Redis is ignored: {}",
                   found ? "it is older than one seen before" : "it was not made with this --fleet-key");
    }
  }
  published_ = newest_;
  return (*reply)[1];
}

Result<bool> OrderExchange::write(const std::string& head, const std::string& sealed) {
  const auto reply = fleet_.run(kWriteOrder, name_, {head, sealed});
  if (!reply || reply->size() < 2)
    return fail("Redis did not say whether it took the policy; see 'rlbpf fleet status'");
  if (reply->back() == "written" || reply->back() == "changed") return reply->back() == "written";
  return fail("Redis refused the policy: {}", printable(reply->back()));
}

Result<> OrderExchange::poll() {
  static log::Throttle throttle(kMinute);
  const std::lock_guard lock(mutex_);
  const auto head = read();
  RLBPF_CHECK(head);
  if (*head == head_of(newest_->sealed) || steady_now() < next_repair_) return {};
  // With no order of its own a gateway empties the key, which has the others put theirs back.
  if (const auto written = write(*head, newest_->sealed); !written) {
    next_repair_ = steady_now() + kRepairPause;
    if (throttle.admit()) log::warning("cannot put the fleet's policy back: {}", written.error());
  }
  return {};
}

Result<v1::FleetOrder> OrderExchange::issue(const Edit& edit, Nanos trial) {
  const std::lock_guard lock(mutex_);
  for (int attempt = 0; attempt < kMostIssueAttempts; ++attempt) {
    const auto head = read();
    RLBPF_CHECK(head);
    v1::FleetOrder order = newest_->order;
    if (trial_left(order) <= 0) order.clear_trial();
    // By the clock, so that it is the newest also if neither Redis nor this gateway remembers the last.
    order.set_serial(std::max<std::uint64_t>(order.serial() + 1, redis_now() / kMicrosecond));
    RLBPF_CHECK(edit(order));
    order.set_trial_ends_micros(order.has_trial() ? (redis_now() + trial) / kMicrosecond : 0);

    const std::string serial = fmt::format("{:0{}}", order.serial(), kSerialDigits);
    const auto body = key_.seal(order.SerializeAsString(), serial);
    RLBPF_CHECK(body);
    std::string sealed = serial + *body;
    if (sealed.size() > kMostOrderBytes)
      return fail(
          "with its files and the policies that it can return to, this takes over {} MiB of Redis; "
          "apply it on each gateway",
          kMostOrderBytes >> 20);
    const auto written = write(*head, sealed);
    RLBPF_CHECK(written);
    if (!*written) continue;
    published_ = newest_ = std::make_shared<const SealedOrder>(SealedOrder{order, std::move(sealed)});
    return order;
  }
  return fail("others keep changing the fleet's policy; try again");
}

}  // namespace rlbpf
