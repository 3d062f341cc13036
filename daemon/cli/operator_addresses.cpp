#include "cli/operator_addresses.hpp"

#include <unistd.h>

#include "base/files.hpp"
#include "base/text.hpp"

namespace rlbpf {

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

}  // namespace rlbpf
