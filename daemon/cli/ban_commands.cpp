#include "base/address.hpp"
#include "base/text.hpp"
#include "cli/operator_addresses.hpp"
#include "cli/report.hpp"

namespace rlbpf {
namespace {

std::string time_left(const v1::Ban& ban) {
  return format_duration(static_cast<Nanos>(ban.seconds_left()) * kSecond);
}

}  // namespace

Result<> add_ban(const Arguments& arguments) {
  const auto prefix = Prefix::parse(arguments.address);
  RLBPF_CHECK(prefix);
  for (const Address own : arguments.force ? std::vector<Address>() : operator_addresses()) {
    if (prefix->contains(own))
      return fail("you are connected from {}, so this would lock you out; add --force if you mean it",
                  own.to_string());
  }
  v1::AddBanRequest request;
  request.set_address(prefix->to_string());
  request.set_seconds(to_seconds(arguments.duration));
  request.set_reason(as_utf8(arguments.reason));
  return report(arguments, ask_daemon(arguments, request), [](const v1::Ban& ban) {
    fmt::print("{} is banned for {}\n", ban.address(), time_left(ban));
  });
}

Result<> remove_ban(const Arguments& arguments) {
  v1::RemoveBanRequest request;
  request.set_address(as_utf8(arguments.address));
  return report(arguments, ask_daemon(arguments, request),
                [](const v1::Ban& ban) { fmt::print("the ban of {} is lifted\n", ban.address()); });
}

Result<> list_bans(const Arguments& arguments) {
  return report(arguments, ask_daemon(arguments, v1::ListBansRequest()), [](const v1::Bans& bans) {
    std::vector<Row> rows{{"ADDRESS", "LEFT", "DROPPED", "COVERS", "ORIGIN", "REASON"}};
    for (const v1::Ban& ban : bans.bans())
      rows.push_back({ban.address(), time_left(ban), std::to_string(ban.packets_dropped()), ban.covers(),
                      ban.origin(), ban.reason()});
    fmt::print("{}", bans.bans().empty() ? "nobody is banned\n" : format_table(rows));
  });
}

}  // namespace rlbpf
