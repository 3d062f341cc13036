#pragma once

#include <array>
#include <bitset>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace rlbpf {

// What a request takes from a limit.
struct Cost {
  enum class Source { fixed, header, request_bytes, response_header, response_bytes, response_json };
  static constexpr std::array<std::string_view, 6> kSourceNames{
      "fixed", "header", "request_bytes", "response_header", "response_bytes", "response_json"};

  Source source = Source::fixed;
  std::int64_t amount = 1;         // the fixed cost, or else the reserve
  std::vector<std::string> names;  // a header's, or the JSON paths that add up

  bool is_from_response() const { return source >= Source::response_header; }
};

// The responses for which a request is charged. For any other it gets its cost back.
struct CountedStatuses {
  std::bitset<600> statuses;
  bool reserves = true;  // requests in flight hold their cost

  bool contains(int status) const { return statuses[static_cast<std::size_t>(status) % statuses.size()]; }
  // As for failed logins. Most of what is reserved then comes back, and is worth waiting for.
  bool spares_success() const { return !contains(200); }
};

}  // namespace rlbpf
