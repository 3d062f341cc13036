#include "base/text.hpp"
#include "cli/report.hpp"
#include "kernel/packet_limiter.hpp"

namespace rlbpf {
namespace {

std::string describe_redis(const v1::Status::Redis& redis) {
  if (!redis.configured()) return "none: this gateway counts alone";
  return fmt::format("{}, {}, {} errors, {} fallbacks", redis.address(),
                     redis.up() ? "up" : "DOWN: " + redis.detail(), redis.errors(), redis.fallbacks());
}

void print_status(const v1::Status& status) {
  const v1::Revision& policy = status.policy();
  const v1::Status::Totals& totals = status.totals();
  std::vector<Row> rows{
      {"Daemon",
       fmt::format("{}, version {}, pid {}, up {}", status.ready() ? "ready" : "NOT READY", status.version(),
                   status.pid(), format_duration(static_cast<Nanos>(status.uptime_seconds()) * kSecond))},
      {"Policy", fmt::format("revision {} from {}, applied {}", policy.revision(), printable(policy.source()),
                             policy.applied_at())}};
  if (!policy.reverts_at().empty())
    rows.push_back({"On trial",
                    fmt::format("reverts at {} unless you run 'rlbpf policy confirm'", policy.reverts_at())});
  for (const v1::Status::Attachment& attachment : status.attachments()) {
    rows.push_back(
        {"Interface", fmt::format("{}: {}{}", attachment.interface(),
                                  attachment.attached() ? "" : "NOT ATTACHED: ", attachment.detail())});
    if (!attachment.syn_floods().empty()) rows.push_back({"SYN floods", attachment.syn_floods()});
  }
  for (const v1::Status::Listener& listener : status.listeners())
    rows.push_back({"Listening", fmt::format("{} ({})", listener.address(), listener.kind())});
  rows.push_back({"Redis", describe_redis(status.redis())});
  rows.push_back(
      {"Packets", fmt::format("{} passed, {} dropped", totals.packets_passed(), totals.packets_dropped())});
  rows.push_back({"Requests", fmt::format("{} allowed, {} limited", totals.requests_allowed(),
                                          totals.requests_limited())});
  rows.push_back({"Bans", std::to_string(status.bans())});
  for (const std::string& notice : status.notices()) rows.push_back({"Notice", notice});
  fmt::print("{}", format_table(rows));
}

}  // namespace

Result<> show_status(const Arguments& arguments) {
  return report(arguments, ask_daemon(arguments, v1::GetStatusRequest()), print_status);
}

Result<> detach_programs(const Arguments& arguments) {
  const auto removed = PacketLimiter::detach(arguments.pin_folder);
  RLBPF_CHECK(removed);
  if (arguments.json) {
    fmt::print("{{\"detached\": {}}}\n", *removed);
  } else if (*removed == 0) {
    fmt::print("nothing is attached from {}\n", arguments.pin_folder);
  } else {
    fmt::print("detached from {} interface{}\n", *removed, *removed == 1 ? "" : "s");
  }
  return {};
}

}  // namespace rlbpf
