#pragma once

#include <set>
#include <string>
#include <vector>

#include "policy/policy.hpp"

namespace rlbpf {

// What some line of the logs has given.
struct LogContents {
  std::set<std::string, std::less<>> headers;
  bool host = false;
  bool query = false;
  bool trusted_proxy = false;
  bool status = false;
  bool response_bytes = false;
  bool request_bytes = false;
};

// Turns what a log cannot show or a policy would only watch into what can be replayed. Gives notes on that.
std::vector<std::string> adapt_to_logs(Policy& policy);
bool reads_logged_headers(const Policy& policy);
// A note for each thing that a limit or route needs, and no line gave.
std::vector<std::string> find_log_gaps(const Policy& policy, const LogContents& seen);

}  // namespace rlbpf
