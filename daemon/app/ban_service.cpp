#include <algorithm>

#include "app/control_service.hpp"
#include "app/gateway.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kUsualBan = kHour;
constexpr Nanos kLongestBan = 3650 * kDay;

std::string coverage_of(const Ban& ban, const Gateway& gateway) {
  if (!gateway.enforcer->ruleset()->policy().enabled) return "nothing: the policy is disabled";
  if (!gateway.kernel) return "HTTP requests";
  if (ban.is_manual()) return "all traffic";
  if (ban.ports.empty()) return "listening ports";
  std::vector<std::string> ports;
  ports.reserve(ban.ports.size());
  for (const auto [first, last] : ban.ports)
    ports.push_back(first == last ? std::to_string(first) : fmt::format("{}-{}", first, last));
  return "ports " + join(ports, ",");
}

v1::Ban message_of(const Ban& ban, std::uint64_t packets_dropped, const Gateway& gateway) {
  v1::Ban message;
  message.set_address(ban.prefix.to_string());
  message.set_manual(ban.is_manual());
  message.set_reason(ban.reason);
  message.set_origin(std::string(name_of_origin(ban.origin)));
  message.set_covers(coverage_of(ban, gateway));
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
  return message_of(*ban, 0, gateway_);
}

Result<v1::Ban> ControlService::call(const v1::RemoveBanRequest& request) {
  const auto prefix = Prefix::parse(request.address());
  RLBPF_CHECK(prefix);
  const auto ban = gateway_.bans->remove(*prefix);
  RLBPF_CHECK(ban);
  return message_of(*ban, 0, gateway_);
}

Result<v1::Bans> ControlService::call(const v1::ListBansRequest&) {
  auto bans = gateway_.bans->list(steady_now());
  std::ranges::sort(bans, {}, [](const auto& entry) { return entry.first.prefix; });
  v1::Bans listed;
  for (const auto& [ban, packets_dropped] : bans)
    *listed.add_bans() = message_of(ban, packets_dropped, gateway_);
  return listed;
}

}  // namespace rlbpf
