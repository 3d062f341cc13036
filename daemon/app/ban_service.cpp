#include <algorithm>

#include "app/control_service.hpp"
#include "app/gateway.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kUsualBan = kHour;
constexpr Nanos kLongestBan = 3650 * kDay;

v1::Ban message_of(const Ban& ban, std::uint64_t packets_dropped) {
  std::vector<std::string> ports;
  ports.reserve(ban.ports.size());
  for (const auto [first, last] : ban.ports)
    ports.push_back(first == last ? std::to_string(first) : fmt::format("{}-{}", first, last));
  v1::Ban message;
  message.set_address(ban.prefix.to_string());
  message.set_manual(ban.is_manual());
  message.set_reason(ban.reason);
  message.set_origin(ban.origin);
  message.set_covers(ban.is_manual() ? "all traffic"
                     : ports.empty() ? "listening ports"
                                     : "ports " + join(ports, ","));
  message.set_seconds_left(divide_up(std::max<Nanos>(0, ban.until - steady_now()), kSecond));
  message.set_packets_dropped(packets_dropped);
  return message;
}

}  // namespace

Result<v1::Ban> ControlService::call(const v1::AddBanRequest& request) {
  const auto prefix = Prefix::parse(request.address());
  RLBPF_CHECK(prefix);
  if (!(request.seconds() >= 0 && request.seconds() <= to_seconds(kLongestBan)))
    return fail("a ban may last up to ten years; for ever, use the policy's 'deny'");
  const auto ban = gateway_.bans->add(
      *prefix, request.seconds() > 0 ? static_cast<Nanos>(request.seconds() * kSecond) : kUsualBan,
      request.reason());
  RLBPF_CHECK(ban);
  return message_of(*ban, 0);
}

Result<v1::Ban> ControlService::call(const v1::RemoveBanRequest& request) {
  const auto prefix = Prefix::parse(request.address());
  RLBPF_CHECK(prefix);
  const auto ban = gateway_.bans->remove(*prefix);
  RLBPF_CHECK(ban);
  return message_of(*ban, 0);
}

Result<v1::Bans> ControlService::call(const v1::ListBansRequest&) {
  auto bans = gateway_.bans->list(steady_now());
  std::ranges::sort(bans, {}, [](const auto& entry) { return entry.first.prefix; });
  v1::Bans listed;
  for (const auto& [ban, packets_dropped] : bans) *listed.add_bans() = message_of(ban, packets_dropped);
  return listed;
}

}  // namespace rlbpf
