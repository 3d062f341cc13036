#include <unistd.h>

#include "base/address.hpp"
#include "base/files.hpp"
#include "base/text.hpp"
#include "cli/report.hpp"

namespace rlbpf {
namespace {

// sudo clears the environment, so that of each ancestor is searched too.
std::vector<Address> operator_addresses() {
  constexpr std::size_t kMostBytes = 1 << 21;
  std::vector<Address> addresses;
  for (int process = getpid(); process > 1;) {
    const std::string variables =
        read_file(fmt::format("/proc/{}/environ", process), kMostBytes).value_or("");
    for (std::string_view rest = variables; !rest.empty();) {
      std::string_view value = take_until(rest, '\0');
      const std::string_view name = take_until(value, '=');
      const auto address = Address::parse(value.substr(0, value.find_first_of(" %")));
      if ((name == "SSH_CONNECTION" || name == "SSH_CLIENT") && address) addresses.push_back(*address);
    }
    const std::string status = read_file(fmt::format("/proc/{}/status", process), kMostBytes).value_or("");
    const std::size_t field = status.find("\nPPid:");
    std::string_view parent = field == std::string::npos ? "" : std::string_view(status).substr(field + 6);
    process = parse_number<int>(trim(take_until(parent, '\n'))).value_or(0);
  }
  return addresses;
}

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
